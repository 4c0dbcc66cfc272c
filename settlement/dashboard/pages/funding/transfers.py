"""A transfer without a plan, and the subaccounts that one may reach."""

from collections.abc import Callable
from functools import partial
from typing import Any

from django import forms
from django.http import HttpResponse, QueryDict
from django.shortcuts import get_object_or_404
from django.urls import path

from accounts.models import Account, Role
from settlement.dashboard.base.double_submit import request_once
from settlement.dashboard.base.forms import Editor, number, posted
from settlement.dashboard.base.views import Visit, action, form_page
from settlement.funding.models import Holding
from settlement.funding.subaccounts import register_subaccount, remove_subaccount
from settlement.instructions.kinds.transfers import requests as transfers
from settlement.instructions.kinds.transfers.subaccount import TO_MASTER, TO_SUBACCOUNT
from settlement.instructions.models import Instruction

EARN = "earn"


class TransferForm(Editor):
    asset = forms.CharField(max_length=100, widget=forms.TextInput({"placeholder": "Such as USD"}))
    amount = number(required=True)
    strategy = forms.CharField(
        label="Earn strategy",
        help_text="Only from Earn. The approver is shown its fee and unbonding time.",
        required=False,
        widget=forms.TextInput({"list": "strategies"}),
    )

    def __init__(self, data: QueryDict | None, account: Account) -> None:
        super().__init__(data)
        self.routes = _routes(account)
        choices = [(key, text) for key, (text, _) in self.routes.items()]
        self.fields["route"] = forms.ChoiceField(choices=choices, widget=forms.RadioSelect)

    def clean(self) -> None:
        if (self.cleaned_data.get("route") == EARN) != bool(self.cleaned_data.get("strategy")):
            self.add_error(
                "strategy",
                "Name a strategy for a transfer from Earn, and for no other.",
            )

    def request(self, visit: Visit) -> list[Instruction]:
        given = {name: value for name, value in self.cleaned_data.items() if value != ""}
        _, use_case = self.routes[given.pop("route")]
        return [use_case(actor=visit.actor, account=visit.account, **given)]


def _routes(account: Account) -> dict[str, tuple[str, Callable[..., Instruction]]]:
    routes: dict[str, tuple[str, Callable[..., Instruction]]] = {}
    for link in account.subaccounts.order_by("name", "id"):
        move = partial(transfers.request_account_transfer, subaccount_id=link.pk)
        other = f"subaccount {link.name} ({link.kraken_id})"
        routes[f"from-{link.pk}"] = (
            f"From {other} to {account.name}",
            partial(move, direction=TO_MASTER),
        )
        routes[f"to-{link.pk}"] = (
            f"From {account.name} to {other}",
            partial(move, direction=TO_SUBACCOUNT),
        )
    routes[EARN] = "From Earn to Spot", transfers.request_deallocation
    for wallet in transfers.FUTURES_WALLETS:
        move = partial(transfers.request_futures_transfer, wallet=wallet)
        routes[wallet] = f"From the Futures {wallet} wallet to Spot", move
    routes["spot"] = "From Spot to the Futures wallet", transfers.request_wallet_transfer
    return routes


class SubaccountForm(Editor):
    name = forms.CharField(max_length=200)
    connected = forms.ModelChoiceField(
        Account.objects.none(),
        label="Connected here as",
        empty_label="Not connected",
        help_text="A cover plan can draw only on one that is connected.",
        required=False,
    )
    kraken_id = forms.CharField(
        label="Its id at Kraken",
        help_text="Read from Kraken if connected.",
        required=False,
    )
    master_kraken_id = forms.CharField(
        label="This account's id at Kraken",
        help_text="Needed only if Kraken does not tell it.",
        required=False,
    )

    def __init__(self, data: QueryDict | None, visit: Visit) -> None:
        super().__init__(data)
        connected: Any = self.fields["connected"]
        connected.queryset = (
            visit.actor.accounts().exclude(pk=visit.account.pk).filter(registrations=None)
        )


@form_page
def new_transfer(visit: Visit) -> HttpResponse:
    visit.actor.require(Role.OPERATOR, visit.account)
    form = TransferForm(posted(visit), visit.account)
    if form.is_valid():
        with form.showing_refusals():
            return request_once(visit, lambda: form.request(visit))
    strategies = visit.account.holdings.filter(place=Holding.Place.EARN).order_by("asset", "key")
    status = 400 if form.errors else 200
    return visit.render(
        "dashboard/funding/transfer.html",
        status=status,
        form=form,
        strategies=strategies,
    )


@form_page
def subaccounts(visit: Visit) -> HttpResponse:
    form = SubaccountForm(posted(visit), visit)
    if form.is_bound:
        visit.actor.require(Role.ADMIN, visit.account)
    if form.is_valid():
        with form.showing_refusals():
            made = register_subaccount(
                actor=visit.actor,
                account=visit.account,
                **form.cleaned_data,
            )
            visit.done(f"Registered {made.name}, which Kraken knows as {made.kraken_id}.")
            return visit.redirect("subaccounts")
    rows = visit.account.subaccounts.select_related("connected").order_by("name", "id")
    return visit.render(
        "dashboard/funding/subaccounts.html",
        status=400 if form.errors else 200,
        form=form,
        rows=rows,
    )


@action
def remove(visit: Visit, pk: int) -> HttpResponse:
    found = get_object_or_404(visit.account.subaccounts, pk=pk)
    remove_subaccount(actor=visit.actor, subaccount=found)
    visit.done(f"Removed {found.name}. Transfers with it that have not been sent become void.")
    return visit.redirect("subaccounts")


urlpatterns = [
    path("a/<slug:slug>/funding/transfer/", new_transfer, name="new_transfer"),
    path("a/<slug:slug>/funding/subaccounts/", subaccounts, name="subaccounts"),
    path("a/<slug:slug>/funding/subaccounts/<int:pk>/remove/", remove, name="remove_subaccount"),
]
