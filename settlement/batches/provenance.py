"""Whose word a batch and its proof rest on: Kraken's, or a file's."""

import msgspec

from accounts.models import Account
from kraken_gateway import records
from settlement.batches.models import Batch, BatchQuerySet, BatchRevision
from settlement.db import plain
from settlement.mirror.models import Evidence

TRADE_IDS = "trade_ids"
TRANSFER = "transfer "


def trades_from_files(batch: Batch) -> list[str]:
    """The ids of the batch's trades whose figures in the proof come from an upload."""
    named = batch.named_trades.values("trade_id")
    uploaded = batch.account.trades.filter(from_file=True, trade_id__in=named)
    return list(uploaded.order_by("trade_id").values_list("trade_id", flat=True).distinct())


def batches_from_files(account: Account) -> BatchQuerySet:
    """The batches that Kraken has never shown to the service itself."""
    return account.batches.filter(read_at=None, needs_read=False, withdrawn_at=None)


def from_upload(revision: BatchRevision) -> bool:
    return Evidence.objects.filter(pk=revision.evidence_id, body=b"").exists()


def state_of(revision: BatchRevision) -> records.Batch:
    """The batch as one reply gave it, with a digest in place of its trade ids."""
    return msgspec.convert(revision.state, records.Batch)


def leg_figures(state: records.Batch) -> dict[str, str]:
    """Per asset, the leg as a conflict shows it: "outgoing 32012.8"."""
    return {leg.asset: f"{leg.direction} {plain(leg.amount.normalize())}" for leg in state.legs}


def all_figures(state: records.Batch) -> dict[str, str]:
    """The figures of the legs, the digest of the trade ids, and the figures of each transfer.

    A transfer is given as "transfer ID USD": "outgoing 32012.8".
    """
    figures = leg_figures(state)
    if state.trade_ids:
        figures[TRADE_IDS] = state.trade_ids[0]
    for leg in state.legs:
        for transfer in leg.transfers:
            label = f"{TRANSFER}{transfer.external_id} {leg.asset}"
            figures[label] = f"{leg.direction} {plain(transfer.amount.normalize())}"
    return figures
