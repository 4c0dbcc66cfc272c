"""Whose word the proof of a batch rests on."""

from settlement.batches.models import Batch


def trades_from_files(batch: Batch) -> list[str]:
    """The ids of the batch's trades whose figures in the proof come from an upload, not from Kraken."""
    named = batch.named_trades.values("trade_id")
    uploaded = batch.account.trades.filter(from_file=True, trade_id__in=named)
    return list(uploaded.order_by("trade_id").values_list("trade_id", flat=True).distinct())
