"""Which choices among the import options have changed, and who set them.

A choice is one setting, such as the time zone, the meaning of one header, or one alias.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from accounts.models import Account
from settlement.events.outbox import emit
from settlement.imports.models import RememberedOptions, Upload
from settlement.imports.readers.problems import printable

_MAX_TOLD = 10  # in an event's summary


class Changed(NamedTuple):
    option: str  # for example time_zone, columns.Deal or aliases.GOLD
    before: str | None
    after: str | None


def changed_choices(before: Mapping[str, Any], after: Mapping[str, Any]) -> list[Changed]:
    old, new = _choices(before), _choices(after)
    every = [Changed(option, old.get(option), new.get(option)) for option in sorted(old | new)]
    return [one for one in every if one.before != one.after]


def announce_choices(account: Account, changes: list[Changed], *, by: str) -> None:
    told = [
        f"{one.option} from {one.before or 'unset'} to {one.after or 'unset'}"
        for one in changes[:_MAX_TOLD]
    ]
    more = f", and {len(changes) - _MAX_TOLD:,} more" if len(changes) > _MAX_TOLD else ""
    summary = printable(
        f"{by or 'The service'} changed how later files are read: {', '.join(told)}{more}.",
    )
    data = [one._asdict() for one in changes]
    emit(account, "import.options_changed", summary, subject="imports", by=by, changes=data)


def hands_behind_rereading(upload: Upload, corrected_files: Iterable[int]) -> set[int]:
    """The users who set the options by which this upload is read differently from earlier files.

    Such a user has a hand in the correction, even if someone else sent the file.
    """
    remembered = RememberedOptions.objects.filter(account=upload.account)
    setters = remembered.values_list("hands", flat=True).first() or {}
    earlier = Upload.objects.filter(evidence__in=corrected_files).values_list("options", flat=True)
    changes = [one for options in earlier for one in changed_choices(options, upload.options)]
    return {hand for one in changes for hand in setters.get(one.option, ())}


def _choices(options: Mapping[str, Any]) -> dict[str, str | None]:
    choices: dict[str, str | None] = {}
    for name, value in options.items():
        if isinstance(value, dict):
            choices |= {f"{name}.{key}": one for key, one in value.items()}
        else:
            choices[name] = value
    return choices
