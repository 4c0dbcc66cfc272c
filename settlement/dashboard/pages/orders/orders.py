"""Order batches and their results, open orders, and Futures positions and fills."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from django import forms
from django.http import HttpResponse
from django.urls import path

from accounts.models import Account
from settlement.dashboard.base.filters import FilterForm
from settlement.dashboard.base.navigation import Entry
from settlement.dashboard.base.paging import paginate
from settlement.dashboard.base.views import Visit, page
from settlement.dashboard.presenters.orders import Line, line_of, lines_of
from settlement.dashboard.presenters.search import Hit, spellings
from settlement.dashboard.presenters.wording import trade_in_words
from settlement.instructions.models import Instruction
from settlement.lists.orders import FUTURES_FILLS, ORDER_BATCHES, ORDERS
from settlement.orders.connection import has_futures_key
from settlement.orders.fills import fills_of
from settlement.orders.futures import latest_positions
from settlement.orders.models import Order

BATCHES_SHOWN = 20


class OrderBatchFilterForm(FilterForm):
    listing = ORDER_BATCHES
    shown = ("kind", "order")
    filter_names = {"order": "order_id"}
    order = forms.CharField(label="Order id", required=False)


@page
def orders(visit: Visit) -> HttpResponse:
    form = OrderBatchFilterForm(visit)
    found = form.page(size=BATCHES_SHOWN)
    return _show(
        visit,
        "batches",
        form=form,
        page=found,
        batches=_with_lines(visit.account, found.rows),
    )


@page
def open_orders(visit: Visit) -> HttpResponse:
    found = paginate(visit.request, ORDERS.rows(visit).filter(live=True), *ORDERS.ordering)
    placed_by = visit.account.instructions.in_bulk({order.instruction_id for order in found.rows})
    return _show(
        visit,
        "open",
        page=found,
        lines=[line_of(one, placed_by[one.instruction_id]) for one in found.rows],
    )


@page
def futures(visit: Visit) -> HttpResponse:
    return _show(
        visit,
        "futures",
        has_key=has_futures_key(visit.account),
        positions=latest_positions(visit.account).exclude(size=0).order_by("symbol"),
        page=paginate(visit.request, FUTURES_FILLS.rows(visit), *FUTURES_FILLS.ordering),
    )


def _show(visit: Visit, view: str, **context: object) -> HttpResponse:
    feeds = {feed.venue: feed for feed in visit.account.order_feeds.order_by("-venue")}
    return visit.render(
        f"dashboard/orders/{view}.html",
        status=200,
        view=view,
        feeds=feeds,
        **context,
    )


def _with_lines(
    account: Account,
    batches: Sequence[Instruction],
) -> list[tuple[Instruction, list[Line]]]:
    """Each batch with its lines.

    A line is one thing that the batch asked for, joined to the order that came of it. The closing
    orders that those orders spawned come last.
    """
    orders = list(
        account.orders.filter(instruction_id__in=[batch.pk for batch in batches]).order_by("id"),
    )
    fills, by_batch = fills_of(account, orders), defaultdict(list)
    for order in orders:
        by_batch[order.instruction_id, order.parent_id is not None].append(order)
    joined = []
    for batch in batches:
        lines = lines_of(batch)
        for line, order in zip(
            (one for one in lines if not one.target),
            by_batch[batch.pk, False],
            strict=True,
        ):
            line.order = order
        lines += [line_of(close, batch) for close in by_batch[batch.pk, True]]
        for line in lines:
            line.fills = fills[line.order.pk] if line.order else []
        joined.append((batch, lines))
    return joined


def find(accounts: list[Account], text: str) -> Iterator[Hit]:
    """The service's own orders. Until one has a Spot fill, no trade bears its id."""
    placed = Order.objects.filter(account__in=accounts, order_id__in=spellings(text)).exclude(
        order_id="",
    )
    for order in placed.select_related("account"):
        yield Hit(
            "Order",
            order.order_id,
            trade_in_words(order),
            order.account,
            "orders",
            query={"order": order.order_id},
        )


urlpatterns = [
    path("a/<slug:slug>/orders/", orders, name="orders"),
    path("a/<slug:slug>/orders/open/", open_orders, name="open_orders"),
    path("a/<slug:slug>/orders/futures/", futures, name="futures"),
]
navigation = [Entry("Orders", "orders", icon="orders", order=45)]
