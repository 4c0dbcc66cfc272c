"""How an account's files are read. What one import needed is remembered for the next.

A choice that hides a figure or an id, or swaps two of Kraken's assets, is never remembered. It
holds for the one upload that makes it.
"""

from collections.abc import Mapping
from typing import Any

import msgspec
from django.db import transaction

from accounts import audit
from accounts.access import Actor
from accounts.errors import BadInput
from accounts.models import Account, Role
from accounts.second_person import hands
from settlement.imports.aliases import respellings
from settlement.imports.choices import announce_choices, changed_choices
from settlement.imports.models import RememberedOptions, Upload
from settlement.imports.readers import Document, ReadOptions
from settlement.imports.readers.layouts import book_layout, header_key

Options = dict[str, Any]  # ReadOptions, as JSON
# The books may leave these figures out, and they are then not compared.
FIGURES = ("price", "amount", "fee", "fee_asset")
# Without these ids, a second booking would pass for a correction of the first.
_IDS = ("ref", "trade_id", "order_id")
_NUMBERS = ("quantity", "price", "amount", "fee")


def remembered_options(account: Account) -> Options:
    remembered = RememberedOptions.objects.filter(account=account)
    stored = remembered.values_list("options", flat=True).first()
    return _harmless(account, _checked(stored or {}), {})


def overlaid(options: Options, changes: Mapping[str, Any] | None) -> Options:
    """Columns and aliases are added to those already known; any other option is replaced."""
    given = _checked(changes or {})
    changed = options | {name: given[name] for name in changes or ()}
    return changed | {name: options[name] | given[name] for name in ("columns", "aliases")}


def remember(upload: Upload) -> None:
    _remember(
        upload.account,
        upload.options,
        by=upload.uploaded_by,
        setters=upload.hands,
        by_upload=True,
    )


@transaction.atomic
def _remember(
    account: Account,
    options: Options,
    *,
    by: str,
    setters: list[int],
    by_upload: bool = False,
) -> Options:
    """Remember the options for later files, and return those that were kept.

    A header that the books use for a figure or an id keeps that meaning.
    """
    locked = RememberedOptions.objects.select_for_update()
    stored, is_first = locked.get_or_create(account=account, defaults={"options": {}})
    before, wanted = remembered_options(account), options["columns"]
    given_up = {
        header: column
        for header, column in before["columns"].items()
        if column in (*FIGURES, *_IDS)
        and _changes_meaning(wanted, header, column)
        and _in_use(account, header, column)
    }
    stored.options = kept = _harmless(account, options, given_up)
    changes = changed_choices(before, kept)
    stored.hands |= {
        one.option: sorted({*stored.hands.get(one.option, ()), *setters}) for one in changes
    }
    stored.save()
    only_columns = all(one.option.startswith("columns.") for one in changes)
    is_ordinary = is_first and by_upload and only_columns
    if changes and not is_ordinary:
        announce_choices(account, changes, by=by)
    return kept


def blank_stand_ins(upload: Upload, document: Document, blank: tuple[str, ...]) -> list[str]:
    """The remembered headers that hide a figure in this file.

    For example, the fee is remembered as coming from "Charges". That column is empty in this file,
    while its column "Fee" is passed over.
    """
    chosen, remembered = upload.options["columns"], remembered_options(upload.account)["columns"]
    passed_over = {
        _usual_column(header) for header in document.ignored_columns if header not in chosen
    }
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
    after = _remember(account, _checked(options), by=actor.name, setters=hands(actor))
    audit.record(
        "import.options_set",
        actor=actor,
        subject="imports",
        account=account,
        before=before,
        after=after,
    )
    return after


def _harmless(account: Account, options: Options, own_headers: dict[str, str]) -> Options:
    """The options, less each choice that could hide a break.

    `own_headers` are the firm's names for figures and ids.
    """
    own = {header_key(header): column for header, column in own_headers.items()}
    columns = {
        header: column
        for header, column in options["columns"].items()
        if not _hides(header, own.get(header_key(header)) or _usual_column(header), column)
    }
    return options | {
        "columns": own_headers | columns,
        "aliases": respellings(account, options["aliases"]),
    }


def _hides(header: str, meaning: str, column: str) -> bool:
    """Whether reading a header as `column`, and not by its usual `meaning`, could hide a break.

    A number that is read as another number is still compared, as when "Amount" holds the quantity.
    So is an id that is read as another id, as when "Reference" holds the trade id. But a header
    that is exactly "ref" can only mean the ref.
    """
    if meaning in _IDS and column != meaning:
        return column not in _IDS or header_key(header) == "ref"
    return meaning in FIGURES and column != meaning and column not in _NUMBERS


def _usual_column(header: str) -> str:
    return next(iter(book_layout([header], ReadOptions()).positions), "")


def _changes_meaning(columns: dict[str, str], header: str, figure: str) -> bool:
    meanings = {
        column for other, column in columns.items() if header_key(other) == header_key(header)
    }
    return meanings != {figure}


def _in_use(account: Account, header: str, figure: str) -> bool:
    """Whether the last import with both this header and this figure read one from the other."""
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
