"""Which of two reads from Kraken is the newer.

A counter in PostgreSQL decides, because a clock can step back.
"""

from settlement.db import fetch


def next_read_number() -> int:
    """A number that is higher than every number given out before, in any process."""
    return int(fetch("SELECT nextval('mirror_read_number')")[0][0])
