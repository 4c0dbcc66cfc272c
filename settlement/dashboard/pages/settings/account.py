"""Connecting an account, its settings and keys, and stopping and starting its writes."""

from datetime import datetime
from typing import Any

from django import forms
from django.http import Http404, HttpResponse
from django.shortcuts import redirect
from django.urls import path, reverse
from django.views.decorators.debug import sensitive_post_parameters

from accounts.models import Account, Role
from kraken_gateway.signing import ApiKey
from settlement.dashboard.auth.totp import asks_for_code
from settlement.dashboard.base.forms import Editor, Section, posted, secret, show_form
from settlement.dashboard.base.navigation import Entry
from settlement.dashboard.base.views import Visit, action, form_page, page
from settlement.instructions import halts
from settlement.mirror import key_pauses
from settlement.mirror.accounts import change_account, connect_account

KEYS = {
    "rest": ("REST key", "An ordinary Kraken API key. Everything needs it."),
    "prime_ws": (
        "Stream key",
        "A Prime API user's key, as a Viewer. It brings the trades that prove each leg.",
    ),
    "futures": ("Futures key", "For Futures orders, and funds in the Futures wallet."),
    "transfer": (
        "Transfer key",
        "A second ordinary key, with Withdraw funds, to move funds between your accounts.",
    ),
}


class AccountForm(Editor):
    name = forms.CharField(max_length=200, help_text="Such as Main desk.")
    tier = forms.ChoiceField(
        label="Verification tier",
        choices=Account.Tier.choices,
        help_text=(
            "Sets the call budget. Too high gets calls refused; too low only slows the mirror."
        ),
    )
    reporting_currency = forms.CharField(
        max_length=20,
        initial="USD",
        help_text="Values breaks, and the limits on orders and transfers.",
    )


class ConnectForm(AccountForm):
    slug = forms.SlugField(
        label="Short name",
        max_length=50,
        help_text="For addresses, such as main. It cannot change.",
    )
    key = secret("API key")
    private_key = secret("Private key")
    stream_key = secret("Stream API key", required=False)
    stream_secret = secret("Stream secret", required=False)

    sections = (
        Section("Account", ("name", "slug", "tier", "reporting_currency")),
        Section("REST key", ("key", "private_key"), "Encrypted at rest, and never shown again."),
        Section(
            "Stream key (optional)",
            ("stream_key", "stream_secret"),
            f"{KEYS['prime_ws'][1]} Once the account is live, the service can make one for you.",
        ),
    )

    def clean(self) -> None:
        if bool(self.cleaned_data.get("stream_key")) != bool(
            self.cleaned_data.get("stream_secret"),
        ):
            self.add_error("stream_secret", "Give both halves of the stream key, or neither.")

    def arguments(self) -> dict[str, Any]:
        given = dict(self.cleaned_data)
        keys = {
            "rest": ApiKey(given.pop("key"), given.pop("private_key")),
            "prime_ws": ApiKey(given.pop("stream_key"), given.pop("stream_secret")),
        }
        return given | {"credentials": {purpose: key for purpose, key in keys.items() if key.key}}


class KeyForm(Editor):
    key = secret("API key")
    private_key = secret("Private key")


class GoLiveForm(Editor):
    understood = forms.BooleanField(label="I understand that this account can then move real money")


@page
def accounts(visit: Visit) -> HttpResponse:
    visit.actor.require(Role.ADMIN)
    return visit.render("dashboard/settings/accounts.html")


@sensitive_post_parameters()
@form_page
def connect(visit: Visit) -> HttpResponse:
    visit.actor.require(Role.ADMIN)
    form = ConnectForm(posted(visit))
    if form.is_valid():
        with form.showing_refusals():
            account = connect_account(
                actor=visit.actor,
                mode=Account.Mode.OBSERVE,
                **form.arguments(),
            )
            visit.done(f"Connected {account.name}, in observe mode. Run the account check next.")
            return redirect("connection", account.slug)
    back = ("Administration", reverse("administration"))
    return show_form(
        visit,
        form,
        "connect",
        title="Connect an account",
        commit="Connect and observe",
        back=back,
    )


@page
def overview(visit: Visit) -> HttpResponse:
    held = {credential.purpose: credential for credential in visit.account.credentials.all()}
    keys = [(purpose, *words, held.get(purpose)) for purpose, words in KEYS.items()]
    return visit.render("dashboard/settings/account.html", keys=keys)


@form_page
def edit(visit: Visit) -> HttpResponse:
    visit.actor.require(Role.ADMIN, visit.account)
    form = AccountForm(
        posted(visit),
        initial={name: getattr(visit.account, name) for name in AccountForm.base_fields},
    )
    if form.is_valid():
        with form.showing_refusals():
            change_account(actor=visit.actor, account=visit.account, **form.cleaned_data)
            return _done(visit, "Saved.")
    return show_form(visit, form, title="Edit the account", commit="Save", back=_back(visit))


@sensitive_post_parameters()
@form_page
def replace_key(visit: Visit, purpose: str) -> HttpResponse:
    visit.actor.require(Role.ADMIN, visit.account)
    if purpose not in KEYS:
        raise Http404
    form, (name, use) = KeyForm(posted(visit)), KEYS[purpose]
    if form.is_valid():
        with form.showing_refusals():
            key = ApiKey(form.cleaned_data["key"], form.cleaned_data["private_key"])
            change_account(actor=visit.actor, account=visit.account, credentials={purpose: key})
            return _done(visit, f"{name} stored.")
    lede = (
        f"{use} It must be this Kraken account's. It replaces any that is held,"
        " and is never shown again."
    )
    return show_form(visit, form, title=name, lede=lede, commit="Store the key", back=_back(visit))


@form_page
def go_live(visit: Visit) -> HttpResponse:
    account = visit.account
    visit.actor.require(Role.ADMIN, account)
    form = GoLiveForm(posted(visit))
    if form.is_valid():
        change_account(actor=visit.actor, account=account, mode=Account.Mode.LIVE)
        return _done(visit, f"{account.name} is live.")
    return show_form(
        visit,
        form,
        "go_live",
        title=f"Go live with {account.name}",
        commit="Go live",
        back=_back(visit),
        checked_at=datetime.fromisoformat(account.last_check["at"]) if account.last_check else None,
        schedules=account.schedules.filter(enabled=True),
        automatic=[
            (asset, limits)
            for asset, limits in account.policy.assets.items()
            if limits.auto_leg_limit
        ],
    )


@action
def observe(visit: Visit) -> HttpResponse:
    change_account(actor=visit.actor, account=visit.account, mode=Account.Mode.OBSERVE)
    return _done(visit, f"{visit.account.name} now only observes.")


@action
def resume(visit: Visit) -> HttpResponse:
    key_pauses.resume(actor=visit.actor, account=visit.account)
    return _done(visit, f"Reading {visit.account.name} from Kraken again.")


@action
def halt(visit: Visit) -> HttpResponse:
    halts.halt(
        actor=visit.actor,
        account=visit.account,
        reason=visit.request.POST.get("reason", ""),
    )
    return _done(
        visit,
        "Halted. What was approved but unsent is cancelled. A call in flight cannot be recalled.",
    )


@action
@asks_for_code
def lift_halt(visit: Visit) -> HttpResponse:
    halts.lift_halt(
        actor=visit.actor,
        account=visit.account,
        reason=visit.request.POST.get("reason"),
    )
    return _done(visit, "Writes are resumed. What the halt cancelled must be requested again.")


def _back(visit: Visit) -> tuple[str, str]:
    return "Settings", reverse("account_settings", args=[visit.slug])


def _done(visit: Visit, message: str) -> HttpResponse:
    visit.done(message)
    return visit.redirect("account_settings")


urlpatterns = [
    path("settings/", accounts, name="administration"),
    path("settings/connect/", connect, name="connect_account"),
    path("a/<slug:slug>/settings/", overview, name="account_settings"),
    path("a/<slug:slug>/settings/edit/", edit, name="edit_account"),
    path("a/<slug:slug>/settings/keys/<slug:purpose>/", replace_key, name="replace_key"),
    path("a/<slug:slug>/settings/go-live/", go_live, name="go_live"),
    path("a/<slug:slug>/settings/observe/", observe, name="observe"),
    path("a/<slug:slug>/settings/resume/", resume, name="resume_account"),
    path("a/<slug:slug>/settings/halt/", halt, name="halt"),
    path("a/<slug:slug>/settings/unhalt/", lift_halt, name="lift_halt"),
]
navigation = [
    Entry("Settings", "account_settings", icon="settings", order=90),
    Entry(
        "Administration",
        "administration",
        icon="eye",
        order=95,
        per_account=False,
        role=Role.ADMIN,
    ),
]
