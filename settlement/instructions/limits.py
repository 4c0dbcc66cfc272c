"""The policy's limits on amounts.

Orders and transfers share the rules for which policies hold them, and for their total over 24
hours. `why_not_automatic` holds the limits on a leg that is paid with no person.
"""

from collections.abc import Callable, Collection, Iterable, Iterator
from datetime import timedelta
from decimal import ROUND_UP, Decimal, localcontext

from django.db.models import Q
from django.utils import timezone
from msgspec.structs import replace

from accounts.models import Account
from accounts.policy import OrderLimits, Policy, TransferLimits, parse_policy
from kraken_gateway.fields import WIDE, ZERO
from settlement.batches.models import Leg
from settlement.db import plain
from settlement.instructions.doubts import Doubt
from settlement.instructions.models import DECIDED, UNFINISHED, Controls, Instruction, State
from settlement.mirror.prices import price
from settlement.mirror.reference import names_for
from settlement.orders.quotes import StalePrice

Kind = Instruction.Kind
ORDERS = (Kind.SPOT_ORDERS, Kind.FUTURES_BATCH)
TRANSFERS = (
    Kind.ACCOUNT_TRANSFER,
    Kind.WALLET_TRANSFER,
    Kind.FUTURES_TRANSFER,
    Kind.EARN_DEALLOCATE,
)
ROLLING_DAY = timedelta(hours=24)
PRICE_STALE = "price_stale"  # the one blocker that leaves an approved instruction queued
_PROPOSED = (
    "This comes from a proposed change of controls, which stops things before it is approved."
)


def shown(figure: Decimal) -> str:
    return plain(figure.quantize(Decimal("0.01"), ROUND_UP, WIDE))


def under_policies(account: Account, judge: Callable[[Policy], Iterable[Doubt]]) -> list[Doubt]:
    """Judge by the policy in force, and then by a proposed one.

    One admin may tighten a limit at once, so the tightening does not wait for a loosening that was
    proposed with it.
    """
    if found := list(judge(account.policy)):
        return found
    proposal = account.controls.filter(state=Controls.State.PROPOSED).first()
    found = list(judge(parse_policy(proposal.policy))) if proposal else []
    return [replace(blocker, message=f"{blocker.message} {_PROPOSED}") for blocker in found]


def stale_blocker(stale: StalePrice, *, queued: bool = False) -> Doubt:
    message = (
        f"Kraken has given no price for {stale} in the last minute,"
        " so the limits cannot be checked. Try again."
    )
    return Doubt(PRICE_STALE if queued else "unpriceable", message)


def daily_blockers(
    instruction: Instruction,
    value: Decimal,
    limits: OrderLimits | TransferLimits,
    also: Q | None = None,
) -> Iterator[Doubt]:
    """Whether `value`, the instruction's worth now, fits into the day.

    Call with the account's instructions locked.
    """
    if limits.max_daily_value is None:
        return
    account = instruction.account
    noun, kinds = ("orders", ORDERS) if instruction.kind in ORDERS else ("transfers", TRANSFERS)
    used = used_today(account, kinds, but=instruction, also=also)
    if used is None:
        yield Doubt(
            "unpriceable",
            f"Some {noun} of the last 24 hours have no value in {account.reporting_currency}.",
        )
    elif WIDE.add(used, value) > limits.max_daily_value:
        total = f"{shown(WIDE.add(used, value))} {account.reporting_currency}"
        message = f"This would bring the {noun} of the last 24 hours to {total}"
        yield Doubt(
            "over_daily_limit",
            f"{message}, and the limit is {plain(limits.max_daily_value)}.",
        )


def left_today(account: Account, name: str) -> Decimal:
    """What the daily limit on "orders" or on "transfers" still allows.

    Infinite where there is none.
    """
    limits, kinds = (
        (account.policy.orders, ORDERS)
        if name == "orders"
        else (account.policy.transfers, TRANSFERS)
    )
    if limits is None or limits.max_daily_value is None:
        return Decimal("Infinity")
    used = used_today(account, kinds)
    return ZERO if used is None else limits.max_daily_value - used


def used_today(
    account: Account,
    kinds: Collection[str],
    *,
    but: Instruction | None = None,
    also: Q | None = None,
) -> Decimal | None:
    """The value of what was sent in the last 24 hours, or is approved or in doubt.

    None if some has no value.
    """
    # There is no upper bound on the time, because a clock that stepped back leaves sends dated in
    # the future. One person's word that an instruction failed frees none of the limit.
    counted = (Q(state=State.SUCCEEDED) | Q(code=DECIDED)) & Q(
        sent_at__gt=timezone.now() - ROLLING_DAY,
    )
    counted |= Q(state__in=[State.QUEUED, State.SENDING, State.UNKNOWN]) | (also or Q())
    others = account.instructions.filter(counted, kind__in=kinds)
    if but and but.pk:
        others = others.exclude(pk=but.pk)
    total = ZERO
    with localcontext(WIDE):
        for other in others:
            amount, asset = _recorded_worth(other)
            if (rate := _last_rate(account, asset)) is None:
                return None
            total += amount * rate
    return total


def _recorded_worth(instruction: Instruction) -> tuple[Decimal, str]:
    """The value at the request or at sending, whichever is higher.

    Release 0.1.0 recorded none for a transfer.
    """
    figures = instruction.figures
    if "value" not in figures:
        return Decimal(figures["amount"]), figures["asset"]
    at_sending = (instruction.baseline or {}).get("value", 0)
    return max(Decimal(figures["value"]), Decimal(at_sending)), figures["currency"]


def _last_rate(account: Account, asset: str) -> Decimal | None:
    """The asset's rate in the reporting currency, which may be old.

    It values only earlier instructions that have no value in today's reporting currency, and for
    those an old price is the right price.
    """
    if asset == account.reporting_currency:
        return Decimal(1)
    quote = account.quotes.filter(
        asset=asset,
        currency=names_for(account).asset(account.reporting_currency),
    ).first()
    return (quote.price if quote else None) or price(account, asset)


def why_not_automatic(leg: Leg, policy: Policy, *, but: Instruction | None = None) -> str | None:
    """Why the policy may not pay this leg with no person, or None if it may.

    `but` is the leg's own instruction, once it has one, which is left out of the count.
    """
    limits, account = policy.of(leg.asset), leg.batch.account
    if not limits.auto_leg_limit:
        return f"The policy pays no {leg.asset} leg without a person."
    if leg.amount > limits.auto_leg_limit:
        return f"It is over the limit of {plain(limits.auto_leg_limit)} {leg.asset} per leg."
    if policy.approvers_for(leg.asset, leg.amount) > 1:
        return "It needs two approvers."
    others = account.instructions.exclude(pk=but.pk) if but else account.instructions.all()
    if others.filter(leg=leg).exists():
        return "It has been requested before, and trying again needs a person."
    counted = Q(state__in=UNFINISHED) | Q(sent_at__gt=timezone.now() - ROLLING_DAY)
    automatic = others.filter(counted, authority__isnull=False, leg__asset=leg.asset)
    paid = sum(
        Decimal(figures["outstanding"]) for figures in automatic.values_list("figures", flat=True)
    )
    if paid + leg.outstanding > limits.auto_daily_limit:
        return (
            f"It would pass the limit of {plain(limits.auto_daily_limit)} {leg.asset} in 24 hours."
        )
    return None
