"""Whether a book break that is no longer found was put right, or has only lost its evidence.

A break follows its trades, whichever rows book them now, and its rows, whichever trades they name
now. Nothing agrees by default: the rows and trades are matched again, and each figure in dispute
must be compared.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime
from decimal import Decimal
from typing import NamedTuple

from django.db.models import Q, QuerySet

from accounts.models import Account
from settlement.imports.models import BookChange, Upload
from settlement.mirror.changes import record_changes
from settlement.mirror.models import Change
from settlement.reconcile.checks.books.changes import (
    RowHistory,
    last_agreed,
    latest_change,
    sources,
)
from settlement.reconcile.checks.books.coverage import coverage
from settlement.reconcile.checks.books.findings import TRADE, stored_differences, surplus
from settlement.reconcile.checks.books.rivals import booked_beside, contested
from settlement.reconcile.checks.books.successors import successors, traded_then, vouch_once
from settlement.reconcile.findings import Context, State, Verdict, Verdicts
from settlement.reconcile.matching.comparison import Difference, compared_again, differences
from settlement.reconcile.matching.match import always_agreed, matches, plainly_booked
from settlement.reconcile.matching.orders import Match
from settlement.reconcile.matching.scope import around
from settlement.reconcile.models import Break, Kind, Reason

_PAGE = 20_000
_MAX_SUCCESSORS = 10  # that are tried for one row
_WORST_FIRST = (State.NOT_COMPARED, State.REPLACED, State.AGREES)
_CANCELLED = "Kraken has cancelled the trade."
_BOOKED_TWICE = "Several rows now claim the trade, and their break does not hold this difference."
_UNHELD = "The row that Kraken lacked was changed to name a trade whose figures we do not hold."
_STRAYED = "A row was changed to name a trade whose figures we do not hold."
_BOOKED_ALREADY = "The row that Kraken lacked now names a trade that another row had booked."


class Dispute(NamedTuple):
    id: int
    kind: str
    row_keys: list[str]
    trade_ids: list[str]
    figures: list[Difference]  # of a mismatch
    occurred_at: datetime
    book_change: int
    asset: str
    difference: Decimal | None
    has_agreed: bool  # it is closed, and not because another break took its place


class Standing(NamedTuple):
    state: State
    why: str = ""
    matches: Sequence[Match] = ()


def verdicts(context: Context, book_change: int, gone: QuerySet[Break]) -> Verdicts:
    """`book_change` is the last change to the books before the check looked for its findings.

    A closed break keeps its history as it is, unless it can no longer be compared or has lost what
    it closed on.
    """
    withdrawn = context.account.uploads.filter(state=Upload.State.WITHDRAWN).values_list(
        "evidence",
        flat=True,
    )
    lost_ground = Q(agreed_in__in=list(withdrawn)) | Q(reason=Reason.REPLACED)
    settled = set(gone.filter(present=False).exclude(lost_ground).values_list("pk", flat=True))
    for pk, verdict in _verdicts(context, book_change, gone):
        stands = pk in settled and verdict.state != State.NOT_COMPARED
        yield (
            pk,
            Verdict(State.UNDECIDED, hands=verdict.hands, redirected_to=verdict.redirected_to)
            if stands
            else verdict,
        )


def _verdicts(context: Context, book_change: int, gone: QuerySet[Break]) -> Verdicts:
    account, booked = context.account, set()
    for pk, verdict in _plain_agreements(account, gone):
        booked.add(pk)
        yield pk, verdict
    disputes = list(_disputes([pk for pk in gone.values_list("pk", flat=True) if pk not in booked]))
    if not disputes:
        return
    books = _Books(context, disputes, gone)
    # An agreement that was seen is a fact. Any other verdict must rest on the same books as the
    # findings do.
    moved = latest_change(account) != book_change
    if moved:
        record_changes(account, Change.Topic.BOOK)
    for dispute in disputes:
        verdict = books.verdict(dispute)
        yield (
            dispute.id,
            Verdict(State.UNDECIDED) if moved and verdict.state != State.AGREES else verdict,
        )


def _plain_agreements(account: Account, gone: QuerySet[Break]) -> Verdicts:
    """PostgreSQL settles the usual case, of which there can be a million: the missing side arrived,
    and is equal.
    """
    missing = gone.filter(kind__in=[Kind.MISSING_IN_BOOKS, Kind.MISSING_AT_KRAKEN])
    absences = list(missing.values_list("pk", "subject"))
    for start in range(0, len(absences), _PAGE):
        page = absences[start : start + _PAGE]
        row_keys, trade_ids = _split([subject for _, subject in page])
        evidence = {}
        doubtful = contested(account, row_keys)
        for key, trade_id, evidence_id in plainly_booked(
            account,
            row_keys=row_keys,
            trade_ids=trade_ids,
        ):
            evidence[TRADE + trade_id] = evidence_id, trade_id
            if key not in doubtful:
                evidence[key] = evidence_id, trade_id
        named = sources(account, {evidence_id for evidence_id, _ in evidence.values()})
        for pk, subject in page:
            if subject in evidence:
                evidence_id, trade_id = evidence[subject]
                yield (
                    pk,
                    Verdict(
                        State.AGREES,
                        named.get(evidence_id, ""),
                        evidence_id,
                        trade_ids=[trade_id],
                    ),
                )


def _disputes(ids: list[int]) -> Iterator[Dispute]:
    for start in range(0, len(ids), _PAGE):
        page = Break.objects.filter(pk__in=ids[start : start + _PAGE])
        for one in page.defer("summary", "refs", "cause"):
            row_keys, trade_ids = _split(list(dict.fromkeys([one.subject, *one.involves])))
            disputed = stored_differences(one.figures) if one.kind == Kind.BOOK_MISMATCH else []
            has_agreed = not one.present and one.reason != Reason.REPLACED
            yield Dispute(
                one.pk,
                one.kind,
                row_keys,
                trade_ids,
                disputed,
                one.occurred_at,
                one.book_change,
                one.asset,
                one.difference,
                has_agreed,
            )


def _split(records: list[str]) -> tuple[list[str], list[str]]:
    """The keys of rows, and the ids of trades."""
    row_keys = [record for record in records if not record.startswith(TRADE)]
    return row_keys, [record.removeprefix(TRADE) for record in records if record.startswith(TRADE)]


class _Books:
    """How the rows and trades in some disputes are matched now."""

    def __init__(self, context: Context, disputes: list[Dispute], gone: QuerySet[Break]) -> None:
        account = self.account = context.account
        self.covered = coverage(context)
        keys = {key for dispute in disputes for key in dispute.row_keys}
        trade_ids = {trade_id for dispute in disputes for trade_id in dispute.trade_ids}
        # an order's thousand fills share one comparison
        self._standings: dict[tuple[int, int], Standing] = {}
        self.by_row: dict[str, Match] = {}
        self.by_trade: defaultdict[str, list[Match]] = defaultdict(list)
        for match in matches(account, around(account, keys, trade_ids), agreeing_too=True):
            self.by_row |= {row.key: match for row in match.rows if row.key in keys}
            for trade_id in _trade_ids(match) & trade_ids:
                self.by_trade[trade_id].append(match)
        self.successors = self._successors(
            [one for one in disputes if one.kind == Kind.MISSING_AT_KRAKEN],
            gone,
        )
        cancelled = account.trades.filter(superseded=False, set_aside=False, status="cancelled")
        self.cancelled = set(cancelled.values_list("trade_id", flat=True)) & trade_ids
        keys |= {
            row.key for found in self.by_trade.values() for match in found for row in match.rows
        }
        keys |= {row.key for match in self.by_row.values() for row in match.rows}
        self.history = RowHistory(
            account,
            keys,
            since=min(dispute.book_change for dispute in disputes),
        )

    def _successors(self, disputes: list[Dispute], gone: QuerySet[Break]) -> dict[str, str]:
        """The row that explains each withdrawn row.

        Where the likeliest does not, the next is tried.
        """
        keys = [dispute.row_keys[0] for dispute in disputes]
        accepted: set[tuple[str, str]] = set()
        refused: set[tuple[str, str]] = set()
        for _ in range(_MAX_SUCCESSORS):
            offered = successors(self.account, keys, gone, refused)
            if unseen := set(offered.values()) - self.by_row.keys():
                for match in matches(self.account, around(self.account, unseen), agreeing_too=True):
                    self.by_row |= {row.key: match for row in match.rows if row.key in unseen}
            for key, dispute in zip(keys, disputes, strict=True):
                if key in offered and (pair := (key, offered[key])) not in accepted:
                    (accepted if self._explains(dispute, offered[key]) else refused).add(pair)
            if accepted.issuperset(offered.items()):
                break
        return dict(accepted.intersection(offered.items()))

    def _explains(self, dispute: Dispute, successor_key: str) -> bool:
        key, successor = dispute.row_keys[0], self.by_row.get(successor_key)
        if successor is None or not successor.fills:
            return False
        agrees = _compared(self.account, dispute, successor).state == State.AGREES
        unbooked = agrees and not booked_beside(self.account, key, successor_key, successor)
        near = traded_then(self.account, key, successor)
        return near and unbooked and vouch_once(self.account, key, successor_key, successor)

    def verdict(self, dispute: Dispute) -> Verdict:
        follow = self._of_row if dispute.kind == Kind.MISSING_AT_KRAKEN else self._of_trades
        state, why, found = follow(dispute)
        strayed = self._strayed(dispute)
        if state != State.NOT_COMPARED and any(match.batched for match in strayed):
            state, why = State.NOT_COMPARED, _STRAYED
        redirected_to = [fill.trade_id for match in strayed for fill in match.fills]
        keys = [row.key for match in found for row in match.rows]
        covering = dispute.occurred_at if dispute.kind == Kind.MISSING_IN_BOOKS else None
        changes = self.history.changes({*dispute.row_keys, *keys}, dispute.book_change, covering)
        if state == State.NOT_COMPARED:
            if not changes:
                return Verdict(state, why, redirected_to=redirected_to)
            last, hands = changes[-1], self.history.hands(changes)
            return Verdict(
                state,
                f"{why} {last.text}",
                removed_by=last.actor,
                hands=hands,
                redirected_to=redirected_to,
            )
        files = sorted(
            {
                self.history.standing_files[key]
                for key in keys
                if key in self.history.standing_files
            },
        )
        withdrawals = [
            change.text for change in changes if change.action == BookChange.Action.WITHDRAWN
        ]
        by_hand = [change.text for change in changes if change.action == BookChange.Action.BY_HAND]
        sentences = [
            why,
            *(self.history.sources.get(file, "") for file in files[-3:]),
            *withdrawals,
            *by_hand[-1:],
        ]
        evidence_id = files[-1] if files and state == State.AGREES else None
        trade_ids = [fill.trade_id for match in found for fill in match.fills]
        text = " ".join(filter(None, sentences))
        # in case the trade turns out to be uploaded
        hands = self.history.hands(changes) if redirected_to else []
        return Verdict(
            state,
            text,
            evidence_id,
            hands=hands,
            trade_ids=trade_ids,
            redirected_to=redirected_to,
        )

    def _strayed(self, dispute: Dispute) -> list[Match]:
        """The matches that the break's rows have gone to, away from the trades that it was about."""
        keys = [self.successors.get(key, key) for key in dispute.row_keys]
        found = {id(match): match for key in keys if (match := self.by_row.get(key))}
        # it had no trade, and `_of_row` judges one that only a batch names
        if dispute.kind == Kind.MISSING_AT_KRAKEN:
            return [match for match in found.values() if match.fills]
        return [
            match for match in found.values() if _trade_ids(match).isdisjoint(dispute.trade_ids)
        ]

    def _of_row(self, dispute: Dispute) -> Standing:
        key = dispute.row_keys[0]
        if match := self.by_row.get(key):
            if match.batched:
                if self._was_redirected(match, key):
                    return Standing(State.NOT_COMPARED, _UNHELD, [match])
                return Standing(State.REPLACED, "A batch names the trade.", [match])
            if match.fills:
                if not match.duplicate and self._moved_to_booked_trade(dispute, match):
                    return Standing(State.NOT_COMPARED, _BOOKED_ALREADY, [match])
                return _compared(self.account, dispute, match)
            # Kraken's listing has since named its assets
            if not self.history.changes([key], dispute.book_change):
                return Standing(State.REPLACED, matches=[match])
        elif successor_key := self.successors.get(key):
            return Standing(State.AGREES, matches=[self.by_row[successor_key]])
        elif self._booked_cancelled_trade(dispute) and self.covered(dispute.occurred_at):
            return Standing(
                State.AGREES,
                f"{_CANCELLED} The books for that time no longer have it.",
            )
        return Standing(
            State.NOT_COMPARED,
            "The row that Kraken lacks is no longer in the books as it was.",
        )

    def _was_redirected(self, match: Match, key: str) -> bool:
        [row] = [row for row in match.rows if row.key == key]
        return (
            row.by_hand
            or self.account.book_rows.filter(key=key).exclude(trade_id=row.trade_id).exists()
        )

    def _booked_cancelled_trade(self, dispute: Dispute) -> bool:
        cancelled = self.cancelled.intersection(dispute.trade_ids)
        return any(
            always_agreed(self.account, dispute.row_keys[0], trade_id) for trade_id in cancelled
        )

    def _moved_to_booked_trade(self, dispute: Dispute, match: Match) -> bool:
        """Whether the row was changed to take a trade from another row, which has since left the
        books.
        """
        key = dispute.row_keys[0]
        if match.fills[0].trade_id in dispute.trade_ids or not self.history.changes(
            [key],
            dispute.book_change,
        ):
            return False
        return booked_beside(self.account, key, key, match)

    def _of_trades(self, dispute: Dispute) -> Standing:
        standings = [self._of_trade(dispute, trade_id) for trade_id in dispute.trade_ids]
        rows = [self.by_row[key] for key in dispute.row_keys if key in self.by_row]
        unmatched = any(not match.fills and not match.batched for match in rows)
        if not standings or (
            dispute.kind == Kind.BOOK_DUPLICATE and unmatched and not self._all_cancelled(dispute)
        ):
            standings.append(
                Standing(State.NOT_COMPARED, "A row is no longer matched with any trade."),
            )
        worst = min(standings, key=lambda standing: _WORST_FIRST.index(standing.state))
        distinct = {id(match): match for standing in standings for match in standing.matches}
        return worst._replace(matches=list(distinct.values()))

    def _of_trade(self, dispute: Dispute, trade_id: str) -> Standing:
        if trade_id in self.cancelled:
            still_booked = any(key in self.by_row for key in dispute.row_keys)
            return Standing(State.REPLACED if still_booked else State.AGREES, _CANCELLED)
        booked = [match for match in self.by_trade[trade_id] if match.rows]
        if booked:
            match = max(booked, key=lambda one: one.duplicate)
            if (dispute.id, id(match)) not in self._standings:
                self._standings[dispute.id, id(match)] = _compared(self.account, dispute, match)
            return self._standings[dispute.id, id(match)]
        if dispute.kind == Kind.MISSING_IN_BOOKS:
            # under another asset
            if any(self.covered(match.fills[0].time) for match in self.by_trade[trade_id]):
                return Standing(State.REPLACED)
            return Standing(
                State.NOT_COMPARED,
                "The trade is still not booked, and no books cover its time any more.",
            )
        return Standing(
            State.NOT_COMPARED,
            "No row in the books is matched with the trade any more.",
        )

    def _all_cancelled(self, dispute: Dispute) -> bool:
        return self.cancelled.issuperset(dispute.trade_ids)


def _trade_ids(match: Match) -> set[str]:
    return {match.rows[0].trade_id} if match.batched else {fill.trade_id for fill in match.fills}


def _compared(account: Account, dispute: Dispute, match: Match) -> Standing:
    """A break that is replaced is judged again later, so the break that took its place cannot end
    it.
    """
    # a further row does not undo a correction
    if dispute.has_agreed and match.duplicate and match.fills:
        own = [row for row in match.rows if row.key in dispute.row_keys]
        if own and not differences(own, match.fills):
            match = match._replace(rows=own, duplicate=False)
    if match.duplicate and not _holds_the_money(dispute, match):
        return Standing(State.NOT_COMPARED, _BOOKED_TWICE, [match])
    if match.duplicate or not match.fills:
        return Standing(State.REPLACED, matches=[match])
    differing = {one.field for one in differences(match.rows, match.fills)}
    lost = [
        one.field
        for one in dispute.figures
        if one.field not in differing
        and not compared_again(one, match.rows, match.fills)
        and not (dispute.has_agreed and last_agreed(account, one, match))
    ]
    if lost:
        why = (
            f"The books no longer give the {' and '.join(lost)} in full,"
            " so the difference cannot be compared."
        )
        return Standing(State.NOT_COMPARED, why, [match])
    # only a mismatch is about the fee
    in_dispute = {one.field for one in dispute.figures} or differing - {"fee"}
    return Standing(State.REPLACED if differing & in_dispute else State.AGREES, matches=[match])


def _holds_the_money(dispute: Dispute, duplicate: Match) -> bool:
    """A duplicate compares no fee, and another row can offset a wrong one.

    An unbooked trade is in its total.
    """
    if dispute.kind == Kind.MISSING_IN_BOOKS:
        return True
    asset, difference = surplus(duplicate)
    if (
        difference is None
        or dispute.difference is None
        or any(one.field == "fee" for one in dispute.figures)
    ):
        return False
    return asset == dispute.asset and abs(difference) >= abs(dispute.difference)
