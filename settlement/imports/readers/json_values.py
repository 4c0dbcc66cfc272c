"""Splits a file into its JSON values: one to a line, or laid out over many."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from decimal import Decimal
from functools import partial
from typing import Any, TextIO

from kraken_gateway.replies import Unreadable, loads
from settlement.imports.readers import limits
from settlement.imports.readers.cells import UNKNOWN_ENCODING, Unusable
from settlement.imports.readers.problems import quoted, refusal
from settlement.imports.readers.text import TextFile

# joined files leave byte-order marks and end-of-file marks between values
_BLANK = " \t\n\ufeff\x1a"
_GAP = re.compile(f"[{_BLANK}]*")
_FAULTS = (ValueError, ArithmeticError, RecursionError)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        repeated = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise Unreadable(f"the key {quoted(repeated)} appears twice in one object")
    return fields


# Unlike the gateway's decoder, this one can notice a repeated key, which would hide a record.
_decoder = json.JSONDecoder(
    parse_float=Decimal,
    parse_constant=Decimal,
    object_pairs_hook=_without_repeats,
)


def values(file: TextFile) -> Iterator[tuple[int, Any]]:
    """Each value with the line on which it starts.

    A line that is not JSON gives an Unusable that says why.
    """
    with file.open() as stream:
        by_line = _is_json_lines(stream)
        stream.seek(0)
        yield from _lines(stream, file.name) if by_line else _laid_out(stream, file.name)


def _is_json_lines(stream: TextIO) -> bool:
    """Laid-out JSON opens with a line that is not whole, and indents the next."""
    lines = filter(
        lambda text: text.strip(_BLANK),
        iter(partial(stream.readline, limits.JSON_VALUE_CHARS), ""),
    )
    first, second = next(lines, "").strip(_BLANK), next(lines, "")
    return first.startswith("{") and (
        _is_whole(first) or (second.startswith("{") and not first.endswith("["))
    )


def _is_whole(text: str) -> bool:
    return text.endswith("}") and text.count("{") == text.count("}")


def _too_large(name: str, line: int | None = None) -> Exception:
    size = limits.JSON_VALUE_CHARS // limits.MB
    return refusal(
        name,
        f"is more than {size} MB of JSON in one piece; split it, or write JSON Lines",
        line,
    )


def _lines(stream: TextIO, name: str) -> Iterator[tuple[int, Any]]:
    for line, text in enumerate(iter(partial(stream.readline, limits.JSON_VALUE_CHARS + 1), ""), 1):
        if len(text) > limits.JSON_VALUE_CHARS:
            raise _too_large(name, line)
        if line > limits.ROWS:
            raise refusal(name, f"has more than {limits.ROWS:,} lines; split it")
        if text := text.strip(_BLANK):
            yield line, _decoded(text)


def _decoded(text: str) -> Any:
    if "\ufffd" in text:
        return Unusable(UNKNOWN_ENCODING)
    try:
        # Prime's messages come by the million, and are lists, where no key can hide a trade.
        return (
            loads(text.encode())
            if '"TradeStatus"' in text
            else _checked(_decoder.decode(text), text)
        )
    except _FAULTS as error:
        return Unusable(_cause(error))


def _laid_out(stream: TextIO, name: str) -> Iterator[tuple[int, Any]]:
    text = stream.read(limits.JSON_VALUE_CHARS + 1)
    if len(text) > limits.JSON_VALUE_CHARS:
        raise _too_large(name)
    if (position := text.find("\ufffd")) >= 0:
        raise refusal(name, UNKNOWN_ENCODING, text.count("\n", 0, position) + 1)
    line, start, end = 1, 0, 0
    while (gap := _GAP.match(text, end)) and gap.end() < len(text):
        line, start = line + text.count("\n", start, gap.end()), gap.end()
        try:
            value, end = _decoder.raw_decode(text, start)
            _checked(value, text[start:end])
        except _FAULTS as error:
            raise refusal(name, _cause(error), getattr(error, "lineno", line)) from None
        yield line, value


def _checked(value: Any, text: str) -> Any:
    if "\\ud" in text or "\\uD" in text:
        # half a surrogate pair cannot be stored
        json.dumps(value, ensure_ascii=False, default=str).encode()
    return value


def _cause(error: Exception) -> str:
    if isinstance(error, Unreadable):
        return str(error)
    if isinstance(error, json.JSONDecodeError):
        return (
            "is not valid JSON, or is cut short:"
            f" {error.msg.removesuffix(' at')} at column {error.colno}"
        )
    return "is JSON that is nested too deeply, or holds a number or a character out of range"
