"""Asking for a Futures batch."""

from collections import Counter
from collections.abc import Sequence
from uuid import uuid4

from django.db import transaction
from django.db.models import Q
from msgspec.structs import replace

from accounts.access import Actor
from accounts.errors import BadInput, Conflict
from accounts.models import Account, Role
from kraken_gateway.futures import batch
from settlement.instructions.blockers import account_blockers, refuse_if
from settlement.instructions.kinds import handler_for
from settlement.instructions.kinds.orders import futures_steps, guards, worth
from settlement.instructions.kinds.orders.parser import as_json, invalid
from settlement.instructions.kinds.orders.requests import (
    CANCEL_AT_KRAKEN,
    appraised,
    unsettled_blockers,
)
from settlement.instructions.models import Instruction
from settlement.instructions.requests import submit
from settlement.mirror.connection import Kraken, asking_kraken
from settlement.mirror.key_lease import ATTENDED
from settlement.orders.connection import Futures
from settlement.orders.models import Order, Venue
from settlement.orders.quotes import read_futures_quotes


def request_futures_batch(
    *,
    actor: Actor,
    account: Account,
    steps: Sequence[batch.Instruction],
) -> Instruction:
    """Asks Kraken for prices, so call it in no transaction.

    Futures has no call that only validates.
    """
    actor.require(Role.OPERATOR, account)
    account.refresh_from_db()
    only_cancels = all(isinstance(step, batch.Cancel) for step in steps)
    refuse_if(account_blockers(account), CANCEL_AT_KRAKEN if only_cancels else "")
    if not only_cancels:
        refuse_if([] if account.policy.orders else [guards.ORDERS_OFF])
        refuse_if(unsettled_blockers(account, kind=Instruction.Kind.FUTURES_BATCH))
    if problems := batch.check_instructions(steps):
        raise invalid(problems)
    named = [_named(account, position, step) for position, step in enumerate(steps, 1)]
    orders = futures_steps.resulting_orders(account, named)
    with (
        asking_kraken(),
        Futures(account, ATTENDED) as futures,
        Kraken(account, ATTENDED) as kraken,
    ):
        read_futures_quotes(account, kraken, futures, {send.symbol for send in orders.values()})
    # Checked again, since one order may have been named once by each of its ids.
    if problems := batch.check_instructions(named) + futures_steps.market_problems(account, orders):
        raise invalid(problems)
    return _submit(actor, account, named, orders)


def _named(account: Account, position: int, step: batch.Instruction) -> batch.Instruction:
    if isinstance(step, batch.Send):
        if step.client_id is not None:
            raise invalid(
                [
                    (
                        f"instruction {position}: the service sets client_id itself,"
                        " to find the order again"
                    ),
                ],
            )
        return replace(step, client_id=str(uuid4()), symbol=step.symbol.upper())
    name = Q(order_id=step.order_id) if step.order_id else Q(client_id=step.client_id)
    order = account.orders.filter(name, venue=Venue.FUTURES).first()
    if order is None:
        raise BadInput(
            "unknown_order",
            f"The service has placed no Futures order {step.order_id or step.client_id}.",
        )
    if not order.live:
        raise Conflict("order_ended", f"Not open: {step.order_id or step.client_id}.")
    return replace(step, order_id=order.order_id, client_id=None)


@transaction.atomic
def _submit(
    actor: Actor,
    account: Account,
    steps: Sequence[batch.Instruction],
    orders: dict[int, batch.Send],
) -> Instruction:
    appraisals = appraised(account, lambda: futures_steps.appraise(account, orders))
    exposure = futures_steps.exposure(account, orders, worth.at_their_dearest(appraisals))
    written = [as_json(step) for step in steps]
    figures = worth.figures_of(appraisals, account.reporting_currency)
    actions = ", ".join(
        f"{action} {count}" for action, count in Counter(step["action"] for step in written).items()
    )
    draft = Instruction(
        account=account,
        kind=Instruction.Kind.FUTURES_BATCH,
        subject=f"futures:{uuid4()}",
        figures=figures | {"instructions": written, "spends": worth.written(exposure)},
        summary=f"Futures orders: {actions}"
        + (f", {worth.in_words(appraisals, figures)}" if orders else ""),
    )
    draft.approvals_needed = handler_for(draft).approvers_needed()
    submit(actor, draft)
    Order.objects.bulk_create(_row(draft, step) for step in steps if isinstance(step, batch.Send))
    return draft


def _row(instruction: Instruction, send: batch.Send) -> Order:
    return Order(
        account=instruction.account,
        instruction_id=instruction.pk,
        venue=Venue.FUTURES,
        symbol=send.symbol,
        side=send.side,
        order_type=send.order_type,
        quantity=send.size,
        terms=as_json(send),
        client_id=send.client_id or "",
        limit_price=send.limit_price,
        stop_price=send.stop_price,
        created_at=instruction.requested_at,
        changed_at=instruction.requested_at,
    )
