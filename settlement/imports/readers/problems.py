"""Why a file was refused: each problem, with its file and line."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from msgspec import Struct

from settlement.imports.readers import limits


class Problem(Struct, frozen=True):
    file: str
    line: int | None
    cause: str
    unit: str = "line"  # or "row", for a place in a JSON list

    def __str__(self) -> str:
        place = self.file if self.line is None else f"{self.file}, {self.unit} {self.line}"
        return printable(f"{place}: {self.cause}")


class FileRefused(Exception):
    def __init__(self, problems: Iterable[Problem], headers: Iterable[str] = ()) -> None:
        self.problems = list(problems)
        self.headers = list(headers)  # what was found, where a table's header was not understood
        super().__init__(self.problems, self.headers)

    def __str__(self) -> str:
        return "\n".join(map(str, self.problems))


class BadValue(ValueError):
    """One cell or row cannot be read. Reading goes on, to list the others."""


class NeedsOption(BadValue):
    """Every row would fail in the same way, so reading stops."""


class Problems:
    """Gathers a document's bad rows."""

    def __init__(self, file: str, unit: str = "line") -> None:
        self._file, self._unit = file, unit
        self._listed: list[Problem] = []
        self._count = 0

    def add(self, line: int | None, cause: str) -> None:
        self._count += 1
        if self._count <= limits.PROBLEMS_LISTED:
            self._listed.append(Problem(self._file, line, printable(cause), self._unit))
        elif self._count >= limits.PROBLEMS_COUNTED:
            raise self._refusal("at least ")

    @contextmanager
    def gathering(self) -> Iterator[None]:
        """Refuse the file at the end of the block if any problem was added.

        If a fault stops the reading sooner, it is reported after the problems found before it.
        """
        try:
            yield
        except FileRefused as fatal:
            if not self._listed or fatal.problems[0] is self._listed[0]:
                raise
            raise FileRefused([*self._refusal().problems, *fatal.problems]) from None
        if self._listed:
            raise self._refusal()

    def _refusal(self, bound: str = "") -> FileRefused:
        unlisted = self._count - len(self._listed)
        if not unlisted:
            return FileRefused(self._listed)
        more = [Problem(self._file, None, f"and {bound}{unlisted:,} more bad rows")]
        return FileRefused(self._listed + more)


def refusal(file: str, cause: str, line: int | None = None, unit: str = "line") -> FileRefused:
    return FileRefused([Problem(file, line, printable(cause), unit)])


def bad_cell(column: str, text: str, cause: str) -> BadValue:
    return BadValue(f"{column} {quoted(text)} {cause}")


def quoted(text: str) -> str:
    return f'"{printable(text[:60])}{"..." if len(text) > 60 else ""}"'


def printable(text: str) -> str:
    """Keep a file's own text from breaking a message's line or steering a terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
