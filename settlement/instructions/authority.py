"""Whether the policy lets a leg be paid with no person."""

from datetime import timedelta
from decimal import Decimal

from django.db.models import Q, QuerySet
from django.utils import timezone

from accounts.policy import Policy
from settlement.batches.models import Leg
from settlement.db import plain
from settlement.instructions.models import UNFINISHED, Instruction
from settlement.mirror.models import Source
from settlement.reconcile.models import Break, Kind

ROLLING_DAY = timedelta(hours=24)
# With any of these, a leg can equal its trades and still be wrong.
_DOUBTS = (Kind.BATCH_COUNT, Kind.TRADE_BATCHED_TWICE, Kind.TRADE_CHANGED)


def why_not_automatic(leg: Leg, policy: Policy, *, but: Instruction | None = None) -> str | None:
    """None if the leg is within the policy. `but` is the leg's own instruction, once it has one."""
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
    paid = sum(Decimal(figures["outstanding"]) for figures in automatic.values_list("figures", flat=True))
    if paid + leg.outstanding > limits.auto_daily_limit:
        return f"It would pass the limit of {plain(limits.auto_daily_limit)} {leg.asset} in 24 hours."
    if _rests_on_upload(leg):
        return "Its proof rests on trades from an uploaded file."
    doubt = _doubts(leg).first()
    return f"A person should look first: {doubt.summary}" if doubt else None


def _rests_on_upload(leg: Leg) -> bool:
    """Any operator can upload trades, and one person's file must not be enough to release money."""
    account = leg.batch.account
    sources = (Source.PRIME_TRADES, Source.SPOT_TRADES)
    uploads = list(account.coverage.filter(source__in=sources).values_list("evidence", flat=True))
    return account.trades.filter(evidence__in=uploads, trade_id__in=leg.batch.named_trades.values("trade_id")).exists()


def _doubts(leg: Leg) -> QuerySet[Break]:
    batch = leg.batch
    about_trades = Q(kind__in=_DOUBTS, refs__contains=[batch.kraken_id])
    conflicting = Q(kind=Kind.RECORD_CONFLICT, subject__in=batch.named_trades.values("trade_id"))
    maybe_paid = Q(
        kind=Kind.LEDGER_UNEXPLAINED, asset=leg.asset, difference=-leg.outstanding, occurred_at__gte=batch.created_at
    )
    undecided = batch.account.breaks.filter(status__in=[Break.Status.OPEN, Break.Status.WAITING])
    return undecided.filter(about_trades | conflicting | maybe_paid)
