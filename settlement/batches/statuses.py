"""The statuses that Kraken gives to a batch and to a leg.

These are plain constants, not an enum and not a field's choices, because Kraken may add a status.
An unknown status is stored and shown as it came. Nothing here needs Django.
"""

from typing import Final


class BatchStatus:
    UNSETTLED: Final = "unsettled"
    PARTIALLY_SETTLED: Final = "partially_settled"
    SETTLED: Final = "settled"
    COMPLETED: Final = "completed"  # the last status: the batch is no longer followed


class LegStatus:
    UNSETTLED: Final = "unsettled"
    IN_PROGRESS: Final = "in_progress"  # a transfer is running
    PARTIALLY_SETTLED: Final = "partially_settled"  # a transfer paid less than the leg's amount
    SETTLED: Final = "settled"
    REMOVED: Final = "removed"  # our word, not Kraken's: its replies no longer list the leg
