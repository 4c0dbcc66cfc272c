"""How an account's files are read. What one import needed is remembered for the next."""

from collections.abc import Mapping
from typing import Any

import msgspec
from django.db import transaction

from accounts import audit
from accounts.access import Actor
from accounts.errors import BadInput
from accounts.models import Account, Role
from settlement.imports.models import RememberedOptions
from settlement.imports.readers import ReadOptions

Options = dict[str, Any]  # ReadOptions, as JSON


def remembered_options(account: Account) -> Options:
    return _checked(RememberedOptions.objects.filter(account=account).values_list("options", flat=True).first() or {})


def overlaid(options: Options, changes: Mapping[str, Any] | None) -> Options:
    """Columns and aliases are added to those already known; any other option is replaced."""
    given = _checked(changes or {})
    changed = options | {name: given[name] for name in changes or ()}
    return changed | {name: options[name] | given[name] for name in ("columns", "aliases")}


def remember(account: Account, options: Options) -> None:
    RememberedOptions.objects.update_or_create(account=account, defaults={"options": options})


@transaction.atomic
def set_options(*, actor: Actor, account: Account, options: Mapping[str, Any]) -> Options:
    """Replace all that is remembered. Rows already imported stay as they were read."""
    actor.require(Role.OPERATOR, account)
    before, after = remembered_options(account), _checked(options)
    remember(account, after)
    audit.record("import.options_set", actor=actor, subject="imports", account=account, before=before, after=after)
    return after


def _checked(options: Mapping[str, Any]) -> Options:
    try:
        return dict(msgspec.to_builtins(msgspec.convert(options, ReadOptions)))
    except msgspec.ValidationError as error:
        raise BadInput("invalid_options", f"Options: {error}.") from None
