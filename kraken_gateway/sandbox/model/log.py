"""Rows in time order, found by bisection so that paging stays cheap on a long history."""

from bisect import bisect_left, bisect_right
from decimal import Decimal
from operator import attrgetter
from typing import Generic, Protocol, TypeVar


class Timed(Protocol):
    @property
    def id(self) -> str: ...
    @property
    def time(self) -> Decimal: ...


Row = TypeVar("Row", bound=Timed)
TIME = attrgetter("time")


class Log(Generic[Row]):
    def __init__(self) -> None:
        self.rows: list[Row] = []
        self.by_id: dict[str, Row] = {}

    def add(self, row: Row) -> None:
        self.rows.insert(self.count_until(row.time), row)
        self.by_id[row.id] = row

    def count_until(self, time: Decimal) -> int:
        return bisect_right(self.rows, time, key=TIME)

    def position(self, row_id: str) -> int:
        row = self.by_id[row_id]
        index = bisect_left(self.rows, row.time, key=TIME)
        while self.rows[index] is not row:
            index += 1
        return index
