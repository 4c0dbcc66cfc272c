"""Two clocks that only the simulation moves: the true one, which Kraken reads, and the host's,
which may be wrong.
"""

import math
from datetime import UTC, datetime, timedelta

START = datetime(2026, 12, 1, 9, tzinfo=UTC)


class Clock:
    def __init__(self, traveller):
        self._traveller = traveller  # moves the time that the service reads
        self._milliseconds = 0
        self.ahead_seconds = 0  # of the host; negative if it is behind

    @property
    def elapsed_seconds(self):
        return self._milliseconds / 1000

    def true_time(self):
        return START.timestamp() + self.elapsed_seconds

    def host_time(self):
        return self.true_time() + self.ahead_seconds

    def advance(self, seconds):
        self._milliseconds += math.ceil(seconds * 1000)
        self.set_host_ahead(self.ahead_seconds)

    def set_host_ahead(self, seconds):
        self.ahead_seconds = seconds
        self._traveller.move_to(START + timedelta(milliseconds=self._milliseconds, seconds=seconds))
