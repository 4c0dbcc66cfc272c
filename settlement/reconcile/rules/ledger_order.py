"""Putting ledger entries in the order in which their balances chain.

Exports give whole seconds, so the entries of one second may come in any order. Each entry is a step
from one balance to another, and the right order is a path that takes every step: an Euler trail, or
as few as possible.
"""

from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator
from datetime import datetime
from decimal import Decimal
from itertools import groupby, islice, pairwise
from typing import NamedTuple

LOOK_AHEAD = 50  # seconds that have entries


class Step(NamedTuple):
    entry_id: str
    time: datetime
    before: Decimal | None  # both balances are None where the file has none
    after: Decimal | None
    change: Decimal


def by_second(steps: Iterable[Step]) -> Iterator[list[Step]]:
    return (
        list(group)
        for _, group in groupby(steps, key=lambda step: step.time.replace(microsecond=0))
    )


def in_chain_order(steps: Iterable[Step]) -> Iterator[tuple[Decimal | None, Step]]:
    """From steps in time order, each with the balance that the one before it left."""
    balance, groups = None, by_second(steps)
    ahead = deque(islice(groups, LOOK_AHEAD))
    while ahead:
        group = ahead.popleft()
        ahead.extend(islice(groups, 1))
        for step in _order(group, balance, ahead) if len(group) > 1 else group:
            yield balance, step
            if step.after is not None:
                balance = step.after
            elif balance is not None:
                balance += step.change


def _order(group: list[Step], opening: Decimal | None, ahead: Iterable[list[Step]]) -> list[Step]:
    if any(step.after is None for step in group):
        return group
    if group[0].before == opening and all(
        one.after == other.before for one, other in pairwise(group)
    ):
        return group
    # The opening balance enters as a step from nowhere, so that the first trail leaves from it.
    steps = group if opening is None else [_filler(group, None, opening), *group]
    ends = _next_openings(ahead)
    trails = _Graph(steps).trails(ends)
    if len(trails) > 1 and opening is not None:
        trails = _bridged(steps, ends) or trails
    place = {step.entry_id: index for index, step in enumerate(group)}
    trails.sort(
        key=lambda trail: (
            trail[0].before is not None,
            trail[-1].after in ends,
            opening is None and trail[0].before != 0,
            place.get(trail[0].entry_id, 0),
        ),
    )
    return [step for trail in trails for step in trail if step.entry_id]


def _next_openings(ahead: Iterable[list[Step]]) -> set[Decimal | None]:
    """The balances that may come next.

    A second that ends where it began may begin at any of its own.
    """
    possible: set[Decimal | None] = set()
    for group in ahead:
        starts = set(_loose_starts(group))
        here = starts or {step.before for step in group}
        possible = possible & here or possible or here
        if starts or len(possible) == 1:
            break
    return possible


def _bridged(steps: list[Step], ends: set[Decimal | None]) -> list[list[Step]] | None:
    """Choose the right branch where an entry is absent.

    Two trails may cross there, and following the wrong one would show two gaps.
    """
    starts = [start for start in _loose_starts(steps) if start is not None]
    stops = list(
        (Counter(step.after for step in steps) - Counter(step.before for step in steps)).elements(),
    )
    if len(starts) != 1 or len(stops) != 2:
        return None
    for stop, last in (stops, stops[::-1]):
        if (
            last in ends
            and len(trails := _Graph([*steps, _filler(steps, stop, starts[0])]).trails(ends)) == 1
        ):
            return trails
    return None


def _filler(steps: list[Step], before: Decimal | None, after: Decimal | None) -> Step:
    return Step("", steps[0].time, before, after, Decimal(0))


def _loose_starts(steps: list[Step]) -> list[Decimal | None]:
    """The balances that are left more often than they are reached."""
    return list(
        (Counter(step.before for step in steps) - Counter(step.after for step in steps)).elements(),
    )


class _Graph:
    def __init__(self, steps: list[Step]) -> None:
        self._starts = _loose_starts(steps)
        self._leaving: defaultdict[Decimal | None, deque[Step]] = defaultdict(deque)
        for step in steps:
            self._leaving[step.before].append(step)

    def trails(self, ends: set[Decimal | None]) -> list[list[Step]]:
        open_trails = [self._walk(start) for start in self._starts]
        trails = [self._with_loops(trail) for trail in open_trails]
        # What is left are loops that touch no trail. Each is best entered where the next second
        # begins.
        for start in sorted(self._leaving, key=lambda balance: (balance not in ends, balance != 0)):
            if loop := self._walk(start):
                trails.append(self._with_loops(loop))
        return trails

    def _walk(self, balance: Decimal | None) -> list[Step]:
        steps = []
        while self._leaving.get(balance):
            steps.append(self._leaving[balance].popleft())
            balance = steps[-1].after
        return steps

    def _with_loops(self, trail: list[Step]) -> list[Step]:
        whole, ahead = [], deque(self._walk(trail[0].before) + trail)
        while ahead:
            whole.append(ahead.popleft())
            ahead.extendleft(reversed(self._walk(whole[-1].after)))
        return whole
