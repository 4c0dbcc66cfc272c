"""Asking for Spot and Futures orders, and cancelling Spot orders."""

from django import forms
from django.http import HttpResponse
from django.urls import path

from accounts.errors import BadInput
from accounts.models import Role
from settlement.dashboard.base.double_submit import request_once
from settlement.dashboard.base.forms import posted
from settlement.dashboard.base.views import Visit, action, form_page
from settlement.dashboard.pages.orders.forms import FuturesRow, Rows, SpotRow
from settlement.instructions.kinds.orders.futures_requests import request_futures_batch
from settlement.instructions.kinds.orders.parser import parse_futures_steps, parse_orders
from settlement.instructions.kinds.orders.requests import request_cancel, request_spot_orders
from settlement.orders.connection import has_futures_key


class PairForm(forms.Form):
    pair = forms.CharField(
        max_length=100,
        widget=forms.TextInput({"placeholder": "Such as BTC/USD"}),
    )


@form_page
def new_orders(visit: Visit) -> HttpResponse:
    visit.actor.require(Role.OPERATOR, visit.account)
    rows = Rows(SpotRow, posted(visit))
    form = (
        PairForm(visit.request.POST) if rows.sent else PairForm(initial=visit.request.POST.dict())
    )
    if form.is_valid() and rows.is_valid():
        with rows.showing_refusals():
            pair, orders = form.cleaned_data["pair"], parse_orders(rows.terms())
            return request_once(
                visit,
                lambda: request_spot_orders(
                    actor=visit.actor,
                    account=visit.account,
                    pair=pair,
                    orders=orders,
                ),
            )
    return visit.render(
        "dashboard/orders/new_spot.html",
        status=400 if rows.sent else 200,
        form=form,
        rows=rows,
    )


@form_page
def new_futures(visit: Visit) -> HttpResponse:
    """`?action=` and `?order_id=` begin it as a change to that order."""
    visit.actor.require(Role.OPERATOR, visit.account)
    rows = Rows(
        FuturesRow,
        posted(visit),
        {name: visit.request.GET.get(name) for name in ("action", "order_id")},
    )
    if rows.is_valid():
        with rows.showing_refusals():
            steps = parse_futures_steps(rows.terms())
            return request_once(
                visit,
                lambda: [
                    request_futures_batch(actor=visit.actor, account=visit.account, steps=steps),
                ],
            )
    status, has_key = 400 if rows.sent else 200, has_futures_key(visit.account)
    return visit.render(
        "dashboard/orders/new_futures.html",
        status=status,
        rows=rows,
        has_key=has_key,
    )


@action
def cancel_orders(visit: Visit) -> HttpResponse:
    visit.actor.require(Role.OPERATOR, visit.account)
    if not (ids := visit.request.POST.getlist("order_id")):
        raise BadInput("invalid", "Tick the orders to cancel.")
    return request_once(
        visit,
        lambda: [request_cancel(actor=visit.actor, account=visit.account, order_ids=ids)],
    )


urlpatterns = [
    path("a/<slug:slug>/orders/new/", new_orders, name="new_orders"),
    path("a/<slug:slug>/orders/futures/new/", new_futures, name="new_futures"),
    path("a/<slug:slug>/orders/cancel/", cancel_orders, name="cancel_orders"),
]
