"""Killing the service at a commit or a call.

Once it is dead, no `finally` or `except` of its own can do anything.
"""

from collections import Counter
from contextlib import contextmanager
from functools import partial
from unittest.mock import patch

from django.db import connection, connections

from tests.simulation.stage import query


class Killed(BaseException):
    pass


class Killer:
    def __init__(self, stage):
        self.stage = stage
        self.planned = dict(stage.plan.kills)
        self.points = {}  # those passed, by work and its nth run
        self._runs = Counter()
        self.run = None  # the work under way, and its nth run
        self._dead = False

    @property
    def work(self):
        return self.run and self.run[0]

    @contextmanager
    def installed(self):
        database = connections["default"]
        commit = partial(self._commit, database.commit)
        with patch.object(database, "commit", commit), database.execute_wrapper(self._execute):
            yield

    @contextmanager
    def watching(self, work):
        """Raises Killed if the work is killed, once PostgreSQL has done what it does for a vanished
        client.
        """
        self._runs[work] += 1
        self.run = work, self._runs[work]
        self.points[self.run] = []
        try:
            yield
        finally:
            died, self._dead, self.run = self._dead, False, None
            if died:
                query("SELECT pg_advisory_unlock_all()")
                raise Killed

    @contextmanager
    def aside(self):
        """For what another process does meanwhile."""
        run, self.run = self.run, None
        yield
        self.run = run

    def point(self, name):
        if self._dead:
            raise Killed
        if self.run is None:
            return
        passed = self.points[self.run]
        if self.planned.get(self.run) in (name, len(passed)):
            self._dead = True
            when, what = name.split()
            self.stage.count(
                f"kill {when} a {'commit' if what == 'commit' else 'call'}",
                f"({self.work}: {name})",
            )
            raise Killed
        passed.append(name)

    def _commit(self, commit):
        try:
            self.point("before commit")
        except Killed:
            connection.rollback()
            raise
        commit()
        self.point("after commit")

    def _execute(self, execute, sql, params, many, context):
        if self._dead:
            raise Killed
        if connection.in_atomic_block or not sql.lstrip().startswith(
            ("INSERT", "UPDATE", "DELETE"),
        ):
            return execute(sql, params, many, context)
        self.point("before commit")  # outside a transaction, a write is its own commit
        result = execute(sql, params, many, context)
        self.point("after commit")
        return result
