"""JSON and JSON Lines: Kraken's saved replies and messages, or the firm's books."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import groupby, islice
from operator import itemgetter
from typing import Any

from kraken_gateway.replies import Unreadable
from settlement.imports.readers import limits, saved_replies
from settlement.imports.readers.cells import DOUBTFUL, UNKNOWN_ENCODING, Unusable
from settlement.imports.readers.documents import Document, Kind
from settlement.imports.readers.json_books import read_book_records
from settlement.imports.readers.json_values import values
from settlement.imports.readers.options import ReadOptions
from settlement.imports.readers.problems import Problems, refusal
from settlement.imports.readers.text import TextFile

Numbered = Iterable[tuple[int, Any]]
_Parsed = tuple[Kind, Sequence[object], int]  # with the number of values skipped

_ROW_LISTS = ("rows", "trades", "records", "books", "data", "items", "results")


def read_json(file: TextFile, options: ReadOptions) -> Iterator[Document]:
    start = list(islice(values(file), 2))
    is_single = len(start) == 1
    source: Callable[[], Numbered] = partial(iter, start) if is_single else partial(values, file)
    readable = (
        value
        for _, value in islice(_listed(source()), limits.TITLE_ROWS)
        if not isinstance(value, Unusable)
    )
    if saved_replies.is_krakens(next(readable, None)):
        if file.encoding_guessed:
            _refuse_doubtful_letters(file)
        yield from _kraken_documents(_listed(source()), file.name)
        return

    def records() -> Numbered:
        for line, value in source():
            rows = _row_list(value)
            if rows is None:
                yield line, value
            else:
                yield from enumerate(rows, 1) if is_single else ((line, row) for row in rows)

    unit = "row" if is_single and _row_list(start[0][1]) is not None else "line"
    yield read_book_records(records, file, options, unit)


def _refuse_doubtful_letters(file: TextFile) -> None:
    """Check every line, as all of a reply is kept. Of the books, only some columns are."""
    with file.open() as stream:
        for line, text in enumerate(iter(partial(stream.readline, limits.JSON_VALUE_CHARS), ""), 1):
            if DOUBTFUL.search(text):
                raise refusal(file.name, UNKNOWN_ENCODING, line)


def _listed(numbered: Numbered) -> Numbered:
    for line, value in numbered:
        for item in value if isinstance(value, list) else (value,):
            yield line, item


def _row_list(value: Any) -> list[Any] | None:
    """The rows, where a value is a list of them or an object that wraps one such list."""
    if not isinstance(value, dict):
        return value if isinstance(value, list) else None
    lists = {key: item for key, item in value.items() if isinstance(item, list)}
    filled = [item for item in lists.values() if item and isinstance(item[0], dict)]
    if not filled:
        return next((item for key, item in lists.items() if key.lower() in _ROW_LISTS), None)
    # an order that lists its fills, say
    is_row = not {"side", "symbol"}.isdisjoint(map(str.lower, value))
    return filled[0] if len(filled) == 1 and not is_row else None


def _kraken_documents(numbered: Numbered, name: str) -> Iterator[Document]:
    """One document for each run of values of one kind, such as the pages of a reply."""
    for kind, run in groupby(_parsed(numbered, name), key=itemgetter(0)):
        document = Document(name, kind)
        document.rows = _records(run, document)
        yield document


def _records(run: Iterable[_Parsed], document: Document) -> Iterator[object]:
    for _, records, skipped in run:
        document.skipped += skipped
        yield from records


def _parsed(numbered: Numbered, name: str) -> Iterator[_Parsed]:
    problems, skipped = Problems(name), 0
    last_kind: Kind | None = None
    with problems.gathering():
        for line, value in numbered:
            if isinstance(value, Unusable):
                problems.add(line, value)
                continue
            try:
                kind, records = saved_replies.parse(value)
            except Unreadable as error:
                problems.add(line, str(error))
                continue
            skipped += records is None
            if kind:
                yield kind, records or (), skipped
                last_kind, skipped = kind, 0
    if last_kind is None:
        # Read as an empty day, it would make every booked trade look missing.
        raise refusal(name, "holds Prime messages, but none of the Trade stream")
    yield last_kind, (), skipped
