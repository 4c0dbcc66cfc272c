"""How an account's files are read. What one import needed is remembered for the next.

A choice that stops a figure from being compared is never remembered. It holds for the one upload that makes it.
"""

from collections.abc import Mapping
from typing import Any

import msgspec
from django.db import transaction

from accounts import audit
from accounts.access import Actor
from accounts.errors import BadInput
from accounts.models import Account, Role
from settlement.imports.models import RememberedOptions, Upload
from settlement.imports.readers import Document, ReadOptions
from settlement.imports.readers.layouts import book_layout, header_key

Options = dict[str, Any]  # ReadOptions, as JSON
FIGURES = ("price", "amount", "fee", "fee_asset")  # books may leave these out, and they are then not compared
_NUMBERS = ("quantity", "price", "amount", "fee")


def remembered_options(account: Account) -> Options:
    stored = RememberedOptions.objects.filter(account=account).values_list("options", flat=True).first()
    return _comparing_figures(_checked(stored or {}), {})


def overlaid(options: Options, changes: Mapping[str, Any] | None) -> Options:
    """Columns and aliases are added to those already known; any other option is replaced."""
    given = _checked(changes or {})
    changed = options | {name: given[name] for name in changes or ()}
    return changed | {name: options[name] | given[name] for name in ("columns", "aliases")}


def remember(account: Account, options: Options) -> Options:
    """Returns what is remembered. A header that the books use for a figure keeps that meaning."""
    wanted = options["columns"]
    given_up = {
        header: column
        for header, column in remembered_options(account)["columns"].items()
        if column in FIGURES and _changes_meaning(wanted, header, column) and _in_use(account, header, column)
    }
    kept = _comparing_figures(options, given_up)
    RememberedOptions.objects.update_or_create(account=account, defaults={"options": kept})
    return kept


def blank_stand_ins(upload: Upload, document: Document, blank: tuple[str, ...]) -> list[str]:
    """Remembered headers that read a figure from an empty column, while the file has the figure's usual column."""
    chosen, remembered = upload.options["columns"], remembered_options(upload.account)["columns"]
    passed_over = {_usual_column(header) for header in document.ignored_columns if header not in chosen}
    hidden = passed_over.intersection(blank)
    return [
        header
        for header, column in chosen.items()
        if column in hidden
        and remembered.get(header) == column
        and header_key(header) == header_key(document.columns.get(column, ""))
    ]


@transaction.atomic
def set_options(*, actor: Actor, account: Account, options: Mapping[str, Any]) -> Options:
    """Replace all that is remembered. Rows already imported stay as they were read."""
    actor.require(Role.OPERATOR, account)
    before = remembered_options(account)
    after = remember(account, _checked(options))
    audit.record("import.options_set", actor=actor, subject="imports", account=account, before=before, after=after)
    return after


def _comparing_figures(options: Options, figure_headers: dict[str, str]) -> Options:
    """The options, less each choice that hides a figure. `figure_headers` are the firm's own names for figures."""
    own = {header_key(header): column for header, column in figure_headers.items()}
    columns = {
        header: column
        for header, column in options["columns"].items()
        if not _hides(own.get(header_key(header)) or _usual_column(header), column)
    }
    return options | {"columns": figure_headers | columns}


def _hides(meaning: str, column: str) -> bool:
    """A column that is read as another number is still compared, as where "Amount" holds the quantity."""
    return meaning in FIGURES and column != meaning and column not in _NUMBERS


def _usual_column(header: str) -> str:
    return next(iter(book_layout([header], ReadOptions()).positions), "")


def _changes_meaning(columns: dict[str, str], header: str, figure: str) -> bool:
    meanings = {column for other, column in columns.items() if header_key(other) == header_key(header)}
    return meanings != {figure}


def _in_use(account: Account, header: str, figure: str) -> bool:
    """Whether the latest import that had both this header and this figure read the figure from the header."""
    key = header_key(header)
    imports = account.uploads.filter(state=Upload.State.IMPORTED).order_by("-id")
    for documents in imports.values_list("documents", flat=True).iterator():
        for document in documents:
            if document["kind"] == "books" and figure in document["columns"]:
                if header_key(document["columns"][figure]) == key:
                    return True
                if key in map(header_key, document["ignored_columns"]):
                    return False
    return False


def _checked(options: Mapping[str, Any]) -> Options:
    try:
        return dict(msgspec.to_builtins(msgspec.convert(options, ReadOptions)))
    except msgspec.ValidationError as error:
        raise BadInput("invalid_options", f"Options: {error}.") from None
