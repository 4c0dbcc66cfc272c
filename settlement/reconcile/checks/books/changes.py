"""What the books cover, who changed the rows behind a break, and which files state those rows."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from datetime import datetime
from decimal import Decimal
from functools import cache
from typing import NamedTuple

from django.db.models import Q

from accounts.models import Account, User
from settlement.db import fetch_as, sql_file
from settlement.imports.models import BookChange, Holding, Upload
from settlement.reconcile.findings import Context
from settlement.reconcile.matching.comparison import Difference, compared_again, differences
from settlement.reconcile.matching.orders import Match

Action = BookChange.Action

_COVERED_PERIODS = sql_file(__file__, "covered_periods")
_PREVIOUS_FIGURES = sql_file(__file__, "previous_figures")
_ROW_VERSIONS = sql_file(__file__, "row_versions")


class _Period(NamedTuple):
    start: datetime
    end: datetime


class _Version(NamedTuple):
    key: str
    id: int
    evidence_id: int
    current: bool


class _PreviousFigures(NamedTuple):
    key: str
    price: Decimal | None
    amount: Decimal | None
    fee: Decimal | None
    fee_asset: str | None


def coverage(context: Context) -> Callable[[datetime], bool]:
    """A function that tells whether the books claim to be whole at a time.

    The periods are read afresh, because this run may have taken the change for a period that was
    covered after the run began.
    """
    if context.completeness.final:
        return lambda _: True
    periods = fetch_as(_Period, _COVERED_PERIODS, {"account": context.account.pk})

    def covered(time: datetime) -> bool:
        begun = bisect_right(periods, time, key=lambda period: period.start)
        return begun > 0 and time <= periods[begun - 1].end

    return covered


def latest_change(account: Account) -> int:
    return account.book_changes.order_by("-id").values_list("id", flat=True).first() or 0


def sources(account: Account, evidence_ids: Collection[int]) -> dict[int, str]:
    """For each uploaded file, a sentence that names the import and its sender."""
    uploads = account.uploads.filter(evidence__in=evidence_ids).values_list(
        "evidence",
        "pk",
        "name",
        "uploaded_by",
    )
    return {
        evidence_id: (
            f"The books' figures come from import {pk} ({name}), sent by {sender or 'the service'}."
        )
        for evidence_id, pk, name, sender in uploads
    }


def last_agreed(account: Account, lost: Difference, match: Match) -> bool:
    """Whether a figure that the rows no longer give agreed when it was last given in full.

    Versions that only a withdrawn file stated do not count. The figure is a price, an amount or a
    fee, since every row gives the others.
    """
    names = ["fee", "fee_asset"] if lost.field == "fee" else [lost.field]
    current = {row.key: row for row in match.rows}
    rows = dict(current)
    params = {"account": account.pk, "keys": list(rows)}
    # Each step undoes one version of one row, starting with the newest.
    for previous in fetch_as(_PreviousFigures, _PREVIOUS_FIGURES, params):
        figures = {name: getattr(previous, name) for name in names}
        stated = getattr(current[previous.key], lost.field)
        if stated is not None and stated != figures[lost.field]:
            return False  # a row has changed its figure since, and nothing has checked the change
        rows[previous.key] = rows[previous.key]._replace(**figures)
        earlier = list(rows.values())
        if compared_again(lost, earlier, match.fills):
            return all(one.field != lost.field for one in differences(earlier, match.fills))
    return False


def last_differed(account: Account, match: Match) -> list[Difference]:
    """The figures that a row now leaves out, and that differed when they were last given in full.

    A break that closed and then reopened over another figure no longer lists such a figure itself.
    """
    blank = [
        field
        for field in ("price", "amount", "fee")
        if any(getattr(row, field) is None for row in match.rows)
    ]
    if not blank:
        return []
    params = {"account": account.pk, "keys": [row.key for row in match.rows]}
    history = fetch_as(_PreviousFigures, _PREVIOUS_FIGURES, params)
    return [one for field in blank for one in _as_last_given(field, match, history)]


def _as_last_given(field: str, match: Match, history: list[_PreviousFigures]) -> list[Difference]:
    names = ["fee", "fee_asset"] if field == "fee" else [field]
    rows = {row.key: row for row in match.rows}
    for previous in history:
        if getattr(rows[previous.key], field) is None:
            figures = {name: getattr(previous, name) for name in names}
            rows[previous.key] = rows[previous.key]._replace(**figures)
        earlier = list(rows.values())
        if all(getattr(row, field) is not None for row in earlier):
            return [one for one in differences(earlier, match.fills) if one.field == field]
    return []


class RowHistory:
    """The versions of some book rows, and what people have done to them since a given change."""

    def __init__(self, account: Account, keys: Collection[str], since: int) -> None:
        self._versions: defaultdict[str, list[_Version]] = defaultdict(list)
        params = {"account": account.pk, "keys": list(keys)}
        for version in fetch_as(_Version, _ROW_VERSIONS, params):
            self._versions[version.key].append(version)
        files = {
            version.evidence_id for versions in self._versions.values() for version in versions
        }
        self.stating_files = _stating_files(account, self._versions)
        self.sources = sources(account, set(self.stating_files.values()))
        self._withdrawals: list[BookChange] = []
        # Imports are filed under the file's evidence id, and manual matches under the row's key.
        self._others: defaultdict[int | str, list[BookChange]] = defaultdict(list)
        relevant = Q(evidence__in=files) | Q(action__in=[Action.WITHDRAWN, Action.BY_HAND])
        for change in account.book_changes.filter(relevant, pk__gt=since):
            if change.action == Action.WITHDRAWN:
                self._withdrawals.append(change)
            else:
                self._others[change.evidence_id or change.row_key].append(change)
        self._user_ids = cache(
            lambda name: list(User.objects.filter(username=name).values_list("pk", flat=True)),
        )

    def changes(
        self,
        keys: Iterable[str],
        since: int,
        covering: datetime | None = None,
    ) -> list[BookChange]:
        """What was done to these rows, oldest first.

        `covering` adds withdrawals of books that covered that time.
        """
        found = {change for change in self._withdrawals if covering and _covered(change, covering)}
        for key in keys:
            found.update(self._others[key])
            for version in self._versions[key]:
                found.update(self._others[version.evidence_id])
                found.update(change for change in self._withdrawals if _stated(change, version.id))
        return sorted(
            (change for change in found if change.pk > since),
            key=lambda change: change.pk,
        )

    def hands(self, changes: Iterable[BookChange]) -> list[int]:
        """The ids of the users behind these changes.

        An earlier release recorded only the name of a file's sender, so that name is looked up.
        """
        return sorted(
            {hand for change in changes for hand in change.hands or self._user_ids(change.actor)},
        )


def _stating_files(account: Account, versions: dict[str, list[_Version]]) -> dict[str, int]:
    """For each current row, the file that first stated it.

    If that file was withdrawn, this gives another file that still states the row.
    """
    current = {
        key: version for key, held in versions.items() for version in held if version.current
    }
    files = {key: version.evidence_id for key, version in current.items()}
    withdrawn = set(
        account.uploads.filter(state=Upload.State.WITHDRAWN).values_list("evidence", flat=True),
    )
    orphans = sorted(
        (version.id, key) for key, version in current.items() if version.evidence_id in withdrawn
    )
    if orphans:
        ids = [row_id for row_id, _ in orphans]
        runs = Holding.objects.filter(
            account=account,
            first_row__lte=ids[-1],
            last_row__gte=ids[0],
        ).order_by("id")
        for evidence_id, first, last in runs.values_list("evidence", "first_row", "last_row"):
            stated = orphans[bisect_left(ids, first) : bisect_right(ids, last)]
            files |= {key: evidence_id for _, key in stated}
    return files


def _covered(withdrawal: BookChange, time: datetime) -> bool:
    start, end = withdrawal.period_start, withdrawal.period_end
    return start is not None and end is not None and start <= time <= end


def _stated(withdrawal: BookChange, row_id: int) -> bool:
    begun = bisect_right(withdrawal.runs, row_id, key=lambda run: run[0])
    return begun > 0 and row_id <= withdrawal.runs[begun - 1][1]
