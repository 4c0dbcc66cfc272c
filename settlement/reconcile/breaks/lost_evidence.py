"""Keeping a break open when its check stops finding it only because one side cannot be read.

Kraken's records are never taken back, so in every other case a check that no longer finds a break
has compared it again. The books can be taken back, and their check gives its own verdicts.

A kind's record in kinds.py names its function here, as `lost_evidence`. Each function yields the id
of a break that must stay open, with a sentence for the break's history.
"""

from collections.abc import Iterator

from django.db.models import Exists, OuterRef, QuerySet
from django.utils.module_loading import import_string

from settlement.batches.models import BatchTrade, Leg
from settlement.batches.statuses import LegStatus
from settlement.mirror.feeds import wallet_name
from settlement.mirror.models import Source
from settlement.reconcile.findings import Context, State, Verdict, Verdicts
from settlement.reconcile.models import Break, Kind


def unproven_agreements(context: Context, gone: QuerySet[Break]) -> Verdicts:
    opened = gone.exclude(opened_at=None)
    kinds = set(opened.values_list("kind", flat=True).distinct())
    for kind in Kind:
        if kind in kinds and kind.traits.lost_evidence:
            find_unreadable = import_string(f"{__name__}.{kind.traits.lost_evidence}")
            for pk, text in find_unreadable(context, opened.filter(kind=kind)):
                yield pk, Verdict(State.NOT_COMPARED, text)


def unproven_legs(context: Context, breaks: QuerySet[Break]) -> Iterator[tuple[int, str]]:
    for pk, batch_id, asset in breaks.values_list("pk", "batch", "asset"):
        listed = Leg.objects.filter(
            batch__account=context.account,
            batch__kraken_id=batch_id,
        ).exclude(status=LegStatus.REMOVED)
        # an asset with no leg is netted with the others
        legs = list(listed.filter(asset=asset)) or list(listed)
        if unproven := [leg for leg in legs if leg.proof == Leg.Proof.UNPROVEN]:
            yield (
                pk,
                f"The leg can no longer be compared with its trades. {unproven[0].doubt}".strip(),
            )
        elif any(leg.asset == asset and leg.proof == Leg.Proof.MISMATCH for leg in legs):
            yield pk, "The leg still differs, but the difference can no longer be measured."


def unheld_trades(context: Context, breaks: QuerySet[Break]) -> Iterator[tuple[int, str]]:
    named = BatchTrade.objects.filter(account=context.account, batch__kraken_id=OuterRef("batch"))
    trade_id = OuterRef("refs__0")
    unheld = breaks.filter(
        Exists(named.filter(trade_id=trade_id)),
        ~Exists(context.account.trades.counted().filter(trade_id=trade_id)),
    )
    for pk in unheld.values_list("pk", flat=True):
        yield pk, "The trade is still not held, and the trades can no longer be read."


def unread_batches(context: Context, breaks: QuerySet[Break]) -> Iterator[tuple[int, str]]:
    if not context.given(Source.BATCHES):
        for pk in breaks.filter(found_by="transfers").values_list("pk", flat=True):
            yield (
                pk,
                "The batches can no longer be read, so the entry is not compared with their legs.",
            )


def refused_wallets(context: Context, breaks: QuerySet[Break]) -> Iterator[tuple[int, str]]:
    side_wallets = context.account.feeds.filter(source=Source.BALANCES).exclude(wallet="")
    for feed in side_wallets.exclude(refusal=""):
        in_wallet = breaks.filter(subject__endswith=f" in {wallet_name(feed)}")
        for pk in in_wallet.values_list("pk", flat=True):
            yield pk, "Kraken no longer shows this wallet's balances."
