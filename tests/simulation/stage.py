"""What the parts of a simulation share: the clock, what is to come, and the record of what
happened.
"""

import heapq
import itertools
import math
from collections import Counter
from random import Random

from django.db import connection

from tests.simulation.auditor.facts import Facts

LONGEST_PAUSE_SECONDS = 60  # if more time passes at once, the service counts as down


def query(sql, *params):
    with connection.cursor() as cursor:
        cursor.execute(sql, params)
        return cursor.fetchall()


class Stage:
    def __init__(self, plan, clock, firm, other_firm, account):
        self.plan, self.clock, self.account = plan, clock, account
        self.firm, self.other_firm = firm, other_firm
        self.random = Random(f"day:{plan.seed}")
        self.facts = Facts()
        self.trace, self.tally = [], Counter()
        self.locked_out_until = 0
        self._agenda, self._order = [], itertools.count()

    @property
    def now(self):
        """True seconds since the start."""
        return self.clock.elapsed_seconds

    def seconds_since(self, unix_time):
        return round(self.clock.true_time() - float(unix_time), 3)

    def pass_time(self, seconds):
        # the sandbox does what is due now, and not whenever its thread next looks
        self.firm.balance("USD")
        since = self.clock.true_time()
        self.clock.advance(seconds)
        if seconds > LONGEST_PAUSE_SECONDS:
            self.facts.outages.append((since, self.clock.true_time()))

    def sleep(self, seconds):
        """Stands in for the service's sleep.

        It oversleeps where the service would spin on a dead worker's key.
        """
        self.pass_time(seconds if seconds > 0.1 else 6)

    def chance(self, probability):
        return self.random.random() < probability

    def note(self, text):
        self.trace.append(f"{self.now:10.3f}  {text}")

    def count(self, what, detail=""):
        self.tally[what] += 1
        self.note(f"* {what} {detail}".strip())

    def after(self, seconds, action):
        heapq.heappush(self._agenda, (self.now + seconds, next(self._order), action))

    @property
    def seconds_to_next(self):
        return max(self._agenda[0][0] - self.now, 0) if self._agenda else math.inf

    def do_what_is_due(self):
        while self.seconds_to_next == 0:
            heapq.heappop(self._agenda)[2]()
