import argparse
import json
import sys
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

from primerecon.runtime import scratch_database
from settlement.imports.readers import FileRefused, ReadOptions
from settlement.imports.readers.problems import printable

if TYPE_CHECKING:
    from settlement.reconcile.files import Result
    from settlement.reconcile.models import Break

EXIT_BREAKS, EXIT_REFUSED = 1, 2


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files",
        nargs="+",
        type=Path,
        metavar="FILE",
        help="exports, saved replies or the books",
    )
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    reading = parser.add_argument_group("what a file cannot say about itself")
    reading.add_argument("--date-order", choices=["dmy", "mdy"], help="how to read 03/04/2026")
    reading.add_argument(
        "--decimal-mark",
        choices=[".", ","],
        metavar="MARK",
        help="how to read 1,234: . or ,",
    )
    reading.add_argument("--encoding", metavar="NAME", help="such as cp1252")
    reading.add_argument(
        "--time-zone",
        default="UTC",
        metavar="NAME",
        help="of the books (default: %(default)s)",
    )
    pairs: dict[str, Any] = {"action": "append", "default": [], "type": _pair}
    reading.add_argument(
        "--column",
        **pairs,
        metavar="HEADER=NAME",
        help="read a header of the books as our column",
    )
    reading.add_argument(
        "--alias",
        **pairs,
        metavar="FROM=TO",
        help="rename an asset or a symbol in the books",
    )


def run(args: argparse.Namespace) -> int:
    try:
        options = ReadOptions(
            columns=dict(args.column),
            aliases=dict(args.alias),
            **{
                name: getattr(args, name)
                for name in ("time_zone", "date_order", "decimal_mark", "encoding")
            },
        )
    except ValueError as error:
        print(error, file=sys.stderr)
        return EXIT_REFUSED
    with scratch_database():
        from settlement.reconcile.files import reconcile_files

        try:
            result = reconcile_files(args.files, options)
        except FileRefused as refused:
            print(refused, file=sys.stderr)
            return EXIT_REFUSED
        _report_reading(result)
        (_print_json if args.json else _print_text)(result)
        return EXIT_BREAKS if result.breaks.exists() else 0


def _pair(text: str) -> tuple[str, str]:
    left, equals, right = text.rpartition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} has no = in it")
    return left, right


def _report_reading(result: "Result") -> None:
    from settlement.imports.books import LoadedBooks

    for document, loaded in result.documents:
        line = f"{document.name}: {document.kind.replace('_', ' ')}, {loaded.read:,} read"
        if document.skipped:
            line += f", {document.skipped:,} skipped"
        if isinstance(loaded, LoadedBooks) and loaded.corrected:
            line += f", {loaded.corrected:,} in place of earlier rows with the same ref or trade id"
        print(printable(line), file=sys.stderr)
    if unknown := result.unknown_types:
        print(
            printable(f"Unknown ledger types, counted in the balances: {', '.join(unknown)}."),
            file=sys.stderr,
        )
    for check, sides in result.not_checked.items():
        print(f"Not checked: {check} (no {', no '.join(sides)}).", file=sys.stderr)


def _print_json(result: "Result") -> None:
    """Break by break, since a wrong file can make a million of them."""
    from settlement.db import plain
    from settlement.reconcile.selectors import grouped

    groups = [
        {"group": row.group, "title": row.title, "count": row.size}
        for row in grouped(result.breaks)
    ]
    net = json.dumps({asset: plain(amount) for asset, amount in result.net.items()})
    print(f'{{"net": {net},\n "groups": {json.dumps(groups)},\n "breaks": [', end="")
    for index, one in enumerate(result.breaks.iterator()):
        fields: dict[str, Any] = {
            "kind": one.kind,
            "asset": one.asset or None,
            "difference": None if one.difference is None else plain(one.difference),
            "refs": one.refs,
            "summary": one.summary,
            "figures": one.figures,
            "cause": one.cause,
            "cause_code": one.cause_code,
            "group": one.group,
        }
        print("," * bool(index), "\n  ", json.dumps(fields), sep="", end="")
    print("]}")


def _print_text(result: "Result") -> None:
    from settlement.db import plain
    from settlement.reconcile.selectors import grouped

    if result.net:
        print("Ledger net")
        width = max(map(len, result.net))
        for asset, amount in result.net.items():
            print(printable(f"  {asset:<{width}}  {plain(amount)}"))
        print()
    count = result.breaks.count()
    print(f"{count:,} break{'s' * (count != 1)}" if count else "No breaks")
    sizes = {row.group: row.size for row in grouped(result.breaks)}
    by_group = result.breaks.order_by("group", "kind", "asset", "occurred_at", "key").iterator()
    for group, breaks in groupby(by_group, key=lambda one: one.group):
        for index, one in enumerate(breaks):
            if not index:
                print("", printable(f"{one.group_title} ({sizes[group]:,})"), sep="\n")
            print(*map(printable, _lines(one)), sep="\n")


def _lines(one: "Break") -> Iterator[str]:
    yield f"  {one.kind}: {one.summary}"
    table = [
        ["", *one.figures["sides"]],
        *([cell or "-" for cell in row] for row in one.figures["rows"]),
    ]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for row in table:
        yield (
            "    "
            + "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        )
    if one.cause != one.summary:
        yield f"    {one.cause}"
