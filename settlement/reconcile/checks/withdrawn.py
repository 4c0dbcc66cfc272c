"""Money that moved, or may have, on a batch that Kraken has since withdrawn."""

from collections.abc import Iterator

from settlement.batches.models import Batch
from settlement.batches.statuses import LegStatus
from settlement.batches.withdrawal import moved_on
from settlement.db import plain
from settlement.mirror.models import Change
from settlement.reconcile.findings import Context, Finding, Outcome
from settlement.reconcile.models import Kind


def check(context: Context) -> Outcome | None:
    if not context.touched(Change.Topic.BATCH):
        return None
    withdrawn = context.account.batches.filter(withdrawn_at__isnull=False)
    return Outcome(finding for batch in withdrawn for finding in _findings(batch))


def _findings(batch: Batch) -> Iterator[Finding]:
    for leg, amount in moved_on(batch).items():
        certain = leg.status in (LegStatus.SETTLED, LegStatus.PARTIALLY_SETTLED)
        moved = f"{plain(amount)} {leg.asset} {'was' if certain else 'may have been'} paid"
        yield Finding(
            kind=Kind.TRANSFER_MISMATCH,
            subject=batch.kraken_id,
            part="withdrawn",
            batch=batch.kraken_id,
            asset=leg.asset,
            difference=leg.sign(amount),
            refs=[batch.kraken_id, *(transfer.external_id for transfer in leg.listed_transfers)],
            summary=(
                f"Kraken withdrew batch {batch} after {moved}"
                f" {'by' if leg.direction == 'outgoing' else 'to'} us."
            ),
            sides=("Withdrawn batch", "Its transfers"),
            figures=[("moved", 0, leg.sign(amount))],
            occurred_at=batch.withdrawn_at or batch.created_at,
        )
