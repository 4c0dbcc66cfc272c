"""Asking for Spot orders and their cancellation, with the checks that Futures requests share."""

import secrets
from collections.abc import Callable, Iterator, Sequence
from uuid import uuid4

from django.conf import settings
from django.db import transaction
from django.utils import timezone
from msgspec.structs import replace

from accounts.access import Actor
from accounts.errors import BadInput, Conflict
from accounts.models import Account, Role
from kraken_gateway.calls.trading import MAX_ORDER_IDS
from kraken_gateway.orders.checks import check_orders, split
from kraken_gateway.orders.order import Order as Terms
from kraken_gateway.orders.order import Transport
from kraken_gateway.orders.socket import OrderSocket
from kraken_gateway.records import OrderResult, Pair
from settlement.db import plain
from settlement.instructions.blockers import account_blockers, refuse_if
from settlement.instructions.doubts import Doubt
from settlement.instructions.kinds import handler_for
from settlement.instructions.kinds.orders import guards, worth
from settlement.instructions.kinds.orders.base import DEADLINE
from settlement.instructions.kinds.orders.parser import as_json, invalid
from settlement.instructions.kinds.orders.spot import appraise, spends
from settlement.instructions.limits import shown, stale_blocker
from settlement.instructions.models import Instruction, State
from settlement.instructions.requests import submit
from settlement.mirror.connection import Kraken, asking_kraken
from settlement.mirror.key_lease import ATTENDED
from settlement.mirror.reference import names_for
from settlement.orders.listings import find_pair
from settlement.orders.models import Order, Venue
from settlement.orders.quotes import StalePrice, read_spot_quote, renew_spot_quote

MAX_ORDERS = 150
CANCEL_AT_KRAKEN = "To stop orders now, cancel them on Kraken's own site."


def request_spot_orders(
    *,
    actor: Actor,
    account: Account,
    pair: str,
    orders: Sequence[Terms],
) -> list[Instruction]:
    """One instruction for each run of 15 orders; all of them or none.

    Asks Kraken, so call it in no transaction.
    """
    actor.require(Role.OPERATOR, account)
    account.refresh_from_db()
    refuse_if([*account_blockers(account), *([] if account.policy.orders else [guards.ORDERS_OFF])])
    listing, channel = find_pair(account, pair), account.policy.order_channel
    if listing is None:
        raise BadInput("unknown_pair", f"Kraken lists no pair {pair}.")
    if problems := _problems(orders, listing, channel):
        raise invalid(problems)
    refuse_if(
        unsettled_blockers(
            account,
            kind=Instruction.Kind.SPOT_ORDERS,
            figures__pair=listing.altname,
        ),
    )
    named = [_named(account, order) for order in orders]
    with asking_kraken(), Kraken(account, ATTENDED) as kraken:
        read_spot_quote(account, kraken, listing)
        appraisals = appraised(account, lambda: appraise(account, listing.altname, named))
        checked = list(enumerate(_validate(kraken, listing, named, channel), 1))
    if faults := [
        f"order {position}: {row.error}" for position, row in checked if row.outcome != "validated"
    ]:
        raise Conflict(
            "kraken_refused",
            f"Kraken refused the check, and nothing was placed: {'; '.join(faults)}",
        )
    with asking_kraken(), Kraken(account, ATTENDED) as kraken:
        renew_spot_quote(account, kraken, listing)  # validating many orders can outlast a price
    return _submit_parts(actor, account, listing, named, appraisals, channel)


def request_cancel(*, actor: Actor, account: Account, order_ids: Sequence[str]) -> Instruction:
    """Needs no approval, and is allowed while orders are off."""
    actor.require(Role.OPERATOR, account)
    ids = list(dict.fromkeys(order_ids))
    if not 1 <= len(ids) <= MAX_ORDER_IDS:
        raise BadInput("invalid_orders", f"Name 1 to {MAX_ORDER_IDS} orders.")
    ours = account.orders.filter(venue=Venue.SPOT, order_id__in=ids).exclude(order_id="")
    live = dict(ours.values_list("order_id", "live"))
    if strangers := [each for each in ids if each not in live]:
        raise BadInput(
            "unknown_order",
            f"The service has placed no Spot order {', '.join(strangers)}.",
        )
    if ended := [each for each in ids if not live[each]]:
        raise Conflict("order_ended", f"No longer open: {', '.join(ended)}.")
    account.refresh_from_db()
    refuse_if(account_blockers(account), CANCEL_AT_KRAKEN)
    draft = Instruction(
        account=account,
        kind=Instruction.Kind.CANCEL_ORDERS,
        subject=f"cancel:{uuid4()}",
        figures={"order_ids": ids},
        summary=f"Cancel order {ids[0]}" if len(ids) == 1 else f"Cancel {len(ids)} orders",
        approvals_needed=0,
    )
    return submit(actor, draft)


def _problems(orders: Sequence[Terms], pair: Pair, channel: Transport) -> list[str]:
    if len(orders) > MAX_ORDERS:
        return [f"a request holds at most {MAX_ORDERS} orders"]
    return check_orders(orders, pair, channel) + [
        (
            f"order {position}: the service sets client_id and userref itself,"
            " to find the order after a lost reply"
        )
        for position, order in enumerate(orders, 1)
        if order.client_id is not None or order.userref is not None
    ]


def _named(account: Account, order: Terms) -> Terms:
    if order.close is None:
        return replace(order, client_id=str(uuid4()))
    # A conditional close excludes a client id. High numbers keep clear of the counters that other
    # programs use.
    while account.orders.filter(userref=(userref := 2**30 + secrets.randbelow(2**30))).exists():
        continue
    return replace(order, userref=userref)


def _validate(
    kraken: Kraken,
    pair: Pair,
    orders: Sequence[Terms],
    channel: Transport,
) -> list[OrderResult]:
    rows = []
    if channel == "rest":
        for part in split(orders):
            rows += kraken.validate_orders(pair, part, deadline=timezone.now() + DEADLINE).value
        return rows
    with OrderSocket(settings.KRAKEN_WS_URL, kraken.socket_token().value) as socket:
        for part in split(orders):
            rows += socket.add_orders(
                pair,
                part,
                deadline=timezone.now() + DEADLINE,
                validate=True,
            ).value
    return rows


@transaction.atomic
def _submit_parts(
    actor: Actor,
    account: Account,
    pair: Pair,
    orders: Sequence[Terms],
    appraisals: Sequence[guards.Appraisal],
    channel: Transport,
) -> list[Instruction]:
    names, request, parts = names_for(account), str(uuid4()), split(orders)
    assets = names.asset(pair.base), names.asset(pair.quote)
    common = {
        "request": request,
        "parts": len(parts),
        "pair": pair.altname,
        "channel": channel,
        "request_value": shown(guards.total_value(appraisals)),
        "spends": worth.written(spends(account, pair, worth.at_their_dearest(appraisals))),
    }
    instructions = []
    for number, (part, appraised_part) in enumerate(zip(parts, split(appraisals), strict=True), 1):
        figures = common | worth.figures_of(appraised_part, account.reporting_currency)
        draft = Instruction(
            account=account,
            kind=Instruction.Kind.SPOT_ORDERS,
            subject=f"orders:{request}:{number}",
            figures=figures | {"part": number, "orders": [as_json(order) for order in part]},
            summary=f"{_describe(part, *assets)}, {worth.in_words(appraised_part, figures)}"
            + (f" (part {number} of {len(parts)})" if len(parts) > 1 else ""),
        )
        draft.approvals_needed = handler_for(draft).approvers_needed()
        instructions.append(submit(actor, draft))
        Order.objects.bulk_create(_row(draft, order) for order in part)
    return instructions


def _describe(orders: Sequence[Terms], base: str, quote: str) -> str:
    if len(orders) > 1:
        return f"Place {len(orders)} orders on {base}/{quote}"
    [order] = orders
    size = (
        f"{plain(order.quantity)} {quote} of {base}"
        if order.in_quote
        else f"{plain(order.quantity)} {base}"
    )
    return f"{order.side.capitalize()} {size} on {base}/{quote} ({order.order_type})"


def _row(instruction: Instruction, order: Terms) -> Order:
    return Order(
        account=instruction.account,
        instruction_id=instruction.pk,
        venue=Venue.SPOT,
        symbol=instruction.figures["pair"],
        side=order.side,
        order_type=order.order_type,
        quantity=order.quantity,
        terms=as_json(order),
        client_id=order.client_id or "",
        userref=order.userref,
        created_at=instruction.requested_at,
        changed_at=instruction.requested_at,
    )


def unsettled_blockers(account: Account, **lookup: str) -> Iterator[Doubt]:
    """Asking again for orders that may be live already is how they come to be placed twice."""
    if doubtful := account.instructions.filter(state=State.UNKNOWN, **lookup).first():
        yield Doubt(
            "orders_unknown",
            f"We do not know yet what became of instruction {doubtful.pk}.",
        )


def appraised(
    account: Account,
    appraise: Callable[[], list[guards.Appraisal]],
) -> list[guards.Appraisal]:
    """The appraisal that a request records.

    Refuses orders that have no price, or that pass a limit together.
    """
    appraisals: list[guards.Appraisal] = []
    try:
        appraisals = appraise()
    except StalePrice as stale:
        refuse_if([stale_blocker(stale)])
    except guards.Unpriceable as unpriceable:
        refuse_if([unpriceable.as_blocker()])
    if limits := account.policy.orders:
        refuse_if(guards.limit_blockers(appraisals, limits, account.reporting_currency))
    return appraisals
