"""Who changed the book rows behind a break, and which file the rows now come from."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Collection, Iterable
from datetime import datetime
from functools import cache
from typing import NamedTuple

from django.db.models import Q

from accounts.models import Account, User
from settlement.db import fetch
from settlement.imports.models import BookChange, Holding, Upload
from settlement.reconcile.matching.comparison import Difference, compared_again, differences
from settlement.reconcile.matching.orders import Match

Action = BookChange.Action


class Version(NamedTuple):
    id: int
    evidence_id: int
    current: bool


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


def last_agreed(account: Account, disputed: Difference, match: Match) -> bool:
    """Whether a figure that the rows no longer give agreed when the files that still count last
    gave it in full.
    """
    names = ["fee", "fee_asset"] if disputed.field == "fee" else [disputed.field]
    rows = {row.key: row for row in match.rows}
    steps = fetch(
        f"""SELECT key, {", ".join(f"lag({name}) OVER versions" for name in names)} FROM imports_bookrow book
        WHERE account_id = %(account)s AND key = ANY(%(keys)s) AND EXISTS (
            SELECT FROM imports_holding WHERE account_id = %(account)s AND book.id BETWEEN first_row AND last_row
        ) WINDOW versions AS (PARTITION BY key ORDER BY id) ORDER BY id DESC""",
        {"account": account.pk, "keys": list(rows)},
    )
    for key, *before in steps:  # each step undoes one version, the newest first
        rows[key] = rows[key]._replace(**dict(zip(names, before, strict=True)))
        earlier = list(rows.values())
        if compared_again(disputed, earlier, match.fills):
            return all(one.field != disputed.field for one in differences(earlier, match.fills))
    return False


class RowHistory:
    """The versions of some book rows, and what people have done to those rows since a given change."""

    def __init__(self, account: Account, keys: Collection[str], since: int) -> None:
        self._versions: defaultdict[str, list[Version]] = defaultdict(list)
        for key, *version in fetch(
            """SELECT found.* FROM unnest(%(keys)s::text[]) name, LATERAL (
                SELECT key, id, evidence_id, current FROM imports_bookrow
                WHERE account_id = %(account)s AND key = name OFFSET 0
            ) found""",
            {"account": account.pk, "keys": list(keys)},
        ):
            self._versions[key].append(Version(*version))
        files = {
            version.evidence_id for versions in self._versions.values() for version in versions
        }
        self.standing_files = _standing_files(account, self._versions)
        self.sources = sources(account, set(self.standing_files.values()))
        self._withdrawals: list[BookChange] = []
        # by file, or by row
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
        """A file that an earlier release accepted has its sender's name, and no hands."""
        return sorted(
            {hand for change in changes for hand in change.hands or self._user_ids(change.actor)},
        )


def _standing_files(account: Account, versions: dict[str, list[Version]]) -> dict[str, int]:
    """For each current row, the file that first stated it, or one that still does if that file was
    withdrawn.
    """
    current = {
        key: version for key, held in versions.items() for version in held if version.current
    }
    files = {key: version.evidence_id for key, version in current.items()}
    withdrawn = set(
        account.uploads.filter(state=Upload.State.WITHDRAWN).values_list("evidence", flat=True),
    )
    if orphans := sorted(
        (version.id, key) for key, version in current.items() if version.evidence_id in withdrawn
    ):
        ids = [row_id for row_id, _ in orphans]
        runs = Holding.objects.filter(
            account=account,
            first_row__lte=ids[-1],
            last_row__gte=ids[0],
        ).order_by("id")
        for evidence_id, first, last in runs.values_list("evidence", "first_row", "last_row"):
            files |= {
                key: evidence_id
                for _, key in orphans[bisect_left(ids, first) : bisect_right(ids, last)]
            }
    return files


def _covered(withdrawal: BookChange, time: datetime) -> bool:
    start, end = withdrawal.period_start, withdrawal.period_end
    return start is not None and end is not None and start <= time <= end


def _stated(withdrawal: BookChange, row_id: int) -> bool:
    begun = bisect_right(withdrawal.runs, row_id, key=lambda run: run[0])
    return begun > 0 and row_id <= withdrawal.runs[begun - 1][1]
