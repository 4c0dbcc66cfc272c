"""Stopping a job between two statements while the rest of the day goes on: a race, but one that
replays.
"""

from collections import Counter
from contextlib import closing, contextmanager

from django.db import connections
from django.utils import timezone

from tests.simulation.stage import query

# Others would wait for a job that has written, that holds more than its own lock, or that holds the
# key.
HOLDS_NOTHING = """SELECT pg_current_xact_id_if_assigned() IS NULL
    AND (SELECT count(*) <= 1 FROM pg_locks WHERE pid = pg_backend_pid() AND locktype = 'advisory')
    AND NOT EXISTS (SELECT FROM mirror_keystate WHERE held_until > %s)"""


class Staller:
    def __init__(self, stage, killer, meanwhile):
        self.stage, self.killer, self.meanwhile = stage, killer, meanwhile
        self.planned = dict(stage.plan.stalls)
        self._statements = Counter()  # by work and its nth run

    def installed(self):
        return connections["default"].execute_wrapper(self._execute)

    def _execute(self, execute, sql, params, many, context):
        if run := self.killer.run:
            self._statements[run] += 1
            if run in self.planned and self._statements[run] > self.planned[run][0]:
                with self.killer.aside():
                    if query(HOLDS_NOTHING, timezone.now()) == [(True,)]:
                        self._stall(run)
        return execute(sql, params, many, context)

    def _stall(self, run):
        _, seconds = self.planned.pop(run)
        self.stage.count(
            "stall",
            f"({run[0]}, {seconds} s, before statement {self._statements[run]})",
        )
        with _another_connection(), self.killer.installed():
            self.meanwhile(seconds)
        self.stage.note(f"{run[0]} goes on")


@contextmanager
def _another_connection():
    own = connections["default"]
    with closing(own.copy()) as other:
        connections["default"] = other
        try:
            yield
        finally:
            connections["default"] = own
