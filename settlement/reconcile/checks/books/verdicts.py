"""When a book break closes.

The check may stop finding a break because the books were put right, or only because the evidence
was taken away. So nothing agrees by default. The break's rows and trades are matched again, and
each figure that differed must be compared.

Suppose that row A books trade T with a fee of 5, Kraken charged 4, and the check now finds no such
mismatch. The verdict depends on what happened:

    A was sent again with a fee of 4.       AGREES. The break closes.
    A was withdrawn, and row B books T      AGREES. A break follows its trades, whichever rows
    with a fee of 4.                        book them now.
    A was withdrawn, and row B books T      REPLACED. B's own break holds the difference.
    with a fee of 6.
    A was sent again with no fee.           NOT_COMPARED. The break stays until a second person
                                            accepts the loss of its evidence.
    A was withdrawn, and no row books T.    NOT_COMPARED.

A break about a row that Kraken lacks has no trade to follow. It follows the row, whichever trade
the row names now, or else the row's successor (see `successors.py`).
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
    coverage,
    last_agreed,
    last_differed,
    latest_change,
    sources,
)
from settlement.reconcile.checks.books.findings import TRADE, stored_differences, surplus
from settlement.reconcile.checks.books.successors import (
    booked_beside,
    contested,
    dates_agree,
    successors,
    traded_then,
    vouch_once,
)
from settlement.reconcile.findings import Context, State, Verdict, Verdicts
from settlement.reconcile.matching.comparison import Difference, differences, lost_figures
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
_DISTANT = "A row was changed to name a trade that Kraken made on another day."
_UNEXPLAINED = "A row was changed to name a trade that Kraken has not shown."
_BOOKED_ALREADY = "The row that Kraken lacked now names a trade that another row had booked."


class BookBreak(NamedTuple):
    """What is needed of a stored break to judge it."""

    id: int
    kind: str
    row_keys: list[str]
    trade_ids: list[str]
    figures: list[Difference]  # of a mismatch
    occurred_at: datetime
    book_change: int
    asset: str
    difference: Decimal | None
    has_opened: bool
    has_agreed: bool  # the break is closed, and not because another break took its place


class Conclusion(NamedTuple):
    """A verdict before the files and people behind it have been added."""

    state: State
    why: str = ""
    matches: Sequence[Match] = ()


def verdicts(context: Context, book_change: int, gone: QuerySet[Break]) -> Verdicts:
    """A verdict for each of the breaks that the check no longer finds.

    `book_change` is the last change to the books before the check looked for its findings. A closed
    break is left as it is, unless it can no longer be compared or has lost what it closed on.
    """
    withdrawn_uploads = context.account.uploads.filter(state=Upload.State.WITHDRAWN)
    withdrawn = withdrawn_uploads.values_list("evidence", flat=True)
    lost_ground = Q(agreed_in__in=list(withdrawn)) | Q(reason=Reason.REPLACED)
    settled = set(gone.filter(present=False).exclude(lost_ground).values_list("pk", flat=True))
    for pk, verdict in _verdicts(context, book_change, gone):
        if pk in settled and verdict.state != State.NOT_COMPARED:
            yield (
                pk,
                Verdict(State.UNDECIDED, hands=verdict.hands, redirected_to=verdict.redirected_to),
            )
        else:
            yield pk, verdict


def _verdicts(context: Context, book_change: int, gone: QuerySet[Break]) -> Verdicts:
    account, booked = context.account, set()
    for pk, verdict in _plain_agreements(account, gone):
        booked.add(pk)
        yield pk, verdict
    book_breaks = list(
        _book_breaks([pk for pk in gone.values_list("pk", flat=True) if pk not in booked]),
    )
    if not book_breaks:
        return
    books = _Books(context, book_breaks, gone)
    # An agreement that was seen is a fact. Any other verdict must rest on the same books as the
    # findings do.
    moved = latest_change(account) != book_change
    if moved:
        record_changes(account, Change.Topic.BOOK)
    for book_break in book_breaks:
        verdict = books.verdict(book_break)
        if moved and verdict.state != State.AGREES:
            verdict = Verdict(State.UNDECIDED)
        yield book_break.id, verdict


def _plain_agreements(account: Account, gone: QuerySet[Break]) -> Verdicts:
    """The verdicts for the usual case: the missing row or trade has arrived, and is equal.

    There can be a million of these, so PostgreSQL does the comparing.
    """
    missing = gone.filter(kind__in=[Kind.MISSING_IN_BOOKS, Kind.MISSING_AT_KRAKEN])
    absences = list(missing.values_list("pk", "subject"))
    for start in range(0, len(absences), _PAGE):
        page = absences[start : start + _PAGE]
        row_keys, trade_ids = _split([subject for _, subject in page])
        evidence = {}
        booked = list(plainly_booked(account, row_keys=row_keys, trade_ids=trade_ids))
        doubtful = contested(account, [key for key, _, _ in booked])
        for key, trade_id, evidence_id in booked:
            if key not in doubtful:
                evidence[key] = evidence[TRADE + trade_id] = evidence_id, trade_id
        named = sources(account, {evidence_id for evidence_id, _ in evidence.values()})
        for pk, subject in page:
            if subject in evidence:
                evidence_id, trade_id = evidence[subject]
                source = named.get(evidence_id, "")
                yield pk, Verdict(State.AGREES, source, evidence_id, trade_ids=[trade_id])


def _book_breaks(ids: list[int]) -> Iterator[BookBreak]:
    for start in range(0, len(ids), _PAGE):
        page = Break.objects.filter(pk__in=ids[start : start + _PAGE])
        for one in page.defer("summary", "refs", "cause"):
            row_keys, trade_ids = _split(list(dict.fromkeys([one.subject, *one.involves])))
            figures = stored_differences(one.figures) if one.kind == Kind.BOOK_MISMATCH else []
            has_agreed = not one.present and one.reason != Reason.REPLACED
            yield BookBreak(
                one.pk,
                one.kind,
                row_keys,
                trade_ids,
                figures,
                one.occurred_at,
                one.book_change,
                one.asset,
                one.difference,
                one.opened_at is not None,
                has_agreed,
            )


def _split(records: list[str]) -> tuple[list[str], list[str]]:
    """The keys of rows, and the ids of trades."""
    row_keys = [record for record in records if not record.startswith(TRADE)]
    return row_keys, [record.removeprefix(TRADE) for record in records if record.startswith(TRADE)]


class _Books:
    """How the rows and trades in some breaks are matched now."""

    def __init__(
        self,
        context: Context,
        book_breaks: list[BookBreak],
        gone: QuerySet[Break],
    ) -> None:
        account = self.account = context.account
        self.covered = coverage(context)
        keys = {key for book_break in book_breaks for key in book_break.row_keys}
        trade_ids = {trade_id for book_break in book_breaks for trade_id in book_break.trade_ids}
        # An order may have a thousand fills, which all share one comparison.
        self._conclusions: dict[tuple[int, int], Conclusion] = {}
        self.by_row: dict[str, Match] = {}
        self.by_trade: defaultdict[str, list[Match]] = defaultdict(list)
        for match in matches(account, around(account, keys, trade_ids), agreeing_too=True):
            self.by_row |= {row.key: match for row in match.rows if row.key in keys}
            for trade_id in _trade_ids(match) & trade_ids:
                self.by_trade[trade_id].append(match)
        self.successors = self._successors(
            [one for one in book_breaks if one.kind == Kind.MISSING_AT_KRAKEN],
            gone,
        )
        cancelled = account.trades.current().counted().filter(status="cancelled")
        self.cancelled = set(cancelled.values_list("trade_id", flat=True)) & trade_ids
        keys |= {
            row.key for found in self.by_trade.values() for match in found for row in match.rows
        }
        keys |= {row.key for match in self.by_row.values() for row in match.rows}
        self.history = RowHistory(
            account,
            keys,
            since=min(book_break.book_change for book_break in book_breaks),
        )

    def _successors(self, book_breaks: list[BookBreak], gone: QuerySet[Break]) -> dict[str, str]:
        """The row that explains each withdrawn row.

        If the likeliest successor does not explain a row, the next likeliest is tried.
        """
        keys = [book_break.row_keys[0] for book_break in book_breaks]
        accepted: set[tuple[str, str]] = set()
        refused: set[tuple[str, str]] = set()
        for _ in range(_MAX_SUCCESSORS):
            offered = successors(self.account, keys, gone, refused)
            if unseen := set(offered.values()) - self.by_row.keys():
                for match in matches(self.account, around(self.account, unseen), agreeing_too=True):
                    self.by_row |= {row.key: match for row in match.rows if row.key in unseen}
            for key, book_break in zip(keys, book_breaks, strict=True):
                if key in offered and (pair := (key, offered[key])) not in accepted:
                    (accepted if self._explains(book_break, offered[key]) else refused).add(pair)
            if accepted.issuperset(offered.items()):
                break
        return dict(accepted.intersection(offered.items()))

    def _explains(self, book_break: BookBreak, successor_key: str) -> bool:
        key, successor = book_break.row_keys[0], self.by_row.get(successor_key)
        if successor is None or not successor.fills:
            return False
        agrees = _compared(self.account, book_break, successor).state == State.AGREES
        unbooked = agrees and not booked_beside(self.account, key, successor_key, successor)
        near = traded_then(self.account, key, successor)
        return near and unbooked and vouch_once(self.account, key, successor_key, successor)

    def verdict(self, book_break: BookBreak) -> Verdict:
        follow = self._of_row if book_break.kind == Kind.MISSING_AT_KRAKEN else self._of_trades
        state, why, found = follow(book_break)
        strayed = self._strayed(book_break)
        if state != State.NOT_COMPARED and any(match.batched for match in strayed):
            state, why = State.NOT_COMPARED, _STRAYED
        redirected_to = [fill.trade_id for match in strayed for fill in match.fills]
        keys = [row.key for match in found for row in match.rows]
        covering = book_break.occurred_at if book_break.kind == Kind.MISSING_IN_BOOKS else None
        changes = self.history.changes(
            {*book_break.row_keys, *keys},
            book_break.book_change,
            covering,
        )
        if state != State.NOT_COMPARED and changes:
            doubt = self._doubt_about_moves(book_break, state, [*strayed, *found])
            state, why = (State.NOT_COMPARED, doubt) if doubt else (state, why)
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
        stating = self.history.stating_files
        files = sorted({stating[key] for key in keys if key in stating})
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
        # The hands are needed if the trade that a row went to turns out to come from an upload.
        hands = self.history.hands(changes) if redirected_to else []
        return Verdict(
            state,
            text,
            evidence_id,
            hands=hands,
            trade_ids=trade_ids,
            redirected_to=redirected_to,
        )

    def _strayed(self, book_break: BookBreak) -> list[Match]:
        """The matches that the break's rows have gone to, away from the break's own trades."""
        keys = [self.successors.get(key, key) for key in book_break.row_keys]
        found = {id(match): match for key in keys if (match := self.by_row.get(key))}
        # Such a break had no trade. `_of_row` judges a move to a trade that only a batch names.
        if book_break.kind == Kind.MISSING_AT_KRAKEN:
            return [match for match in found.values() if match.fills]
        return [
            match for match in found.values() if _trade_ids(match).isdisjoint(book_break.trade_ids)
        ]

    def _doubt_about_moves(self, book_break: BookBreak, state: State, reached: list[Match]) -> str:
        """Why a row that a person has moved does not end the break. Empty if there is no doubt."""
        for match in reached:
            if not match.fills:
                is_moved = _trade_ids(match).isdisjoint(book_break.trade_ids) and self._is_moved(
                    match,
                )
                if is_moved and not match.batched:
                    return _UNEXPLAINED
            # A match by id compares no time.
            elif not dates_agree(match) and self._is_moved(match):
                return _DISTANT
        # A break that is replaced in its grace is forgotten, so nothing could bring it back.
        is_forgotten = state == State.REPLACED and not book_break.has_opened
        if is_forgotten and any(match.duplicate and self._is_moved(match) for match in reached):
            return _BOOKED_TWICE
        return ""

    def _is_moved(self, match: Match) -> bool:
        return any(self._was_redirected(match, row.key) for row in match.rows)

    def _of_row(self, book_break: BookBreak) -> Conclusion:
        """Judge a break about a row that Kraken lacked, by following the row."""
        key = book_break.row_keys[0]
        if match := self.by_row.get(key):
            if match.batched:
                if self._was_redirected(match, key):
                    return Conclusion(State.NOT_COMPARED, _UNHELD, [match])
                return Conclusion(State.REPLACED, "A batch names the trade.", [match])
            if match.fills:
                if not match.duplicate and self._moved_to_booked_trade(book_break, match):
                    return Conclusion(State.NOT_COMPARED, _BOOKED_ALREADY, [match])
                return _compared(self.account, book_break, match)
            # Nobody changed the row, so its break has moved to the asset that Kraken now lists.
            if not self.history.changes([key], book_break.book_change):
                return Conclusion(State.REPLACED, matches=[match])
        elif successor_key := self.successors.get(key):
            return Conclusion(State.AGREES, matches=[self.by_row[successor_key]])
        elif self._booked_cancelled_trade(book_break) and self.covered(book_break.occurred_at):
            return Conclusion(
                State.AGREES,
                f"{_CANCELLED} The books for that time no longer have it.",
            )
        return Conclusion(
            State.NOT_COMPARED,
            "The row that Kraken lacks is no longer in the books as it was.",
        )

    def _was_redirected(self, match: Match, key: str) -> bool:
        [row] = [row for row in match.rows if row.key == key]
        versions = self.account.book_rows.filter(key=key)
        return (
            row.by_hand or versions.exclude(trade_id=row.trade_id, order_id=row.order_id).exists()
        )

    def _booked_cancelled_trade(self, book_break: BookBreak) -> bool:
        cancelled = self.cancelled.intersection(book_break.trade_ids)
        return any(
            always_agreed(self.account, book_break.row_keys[0], trade_id) for trade_id in cancelled
        )

    def _moved_to_booked_trade(self, book_break: BookBreak, match: Match) -> bool:
        """Whether the row was changed to take the trade of a row that has since left the books."""
        key = book_break.row_keys[0]
        if match.fills[0].trade_id in book_break.trade_ids:
            return False
        if not self.history.changes([key], book_break.book_change):
            return False
        return booked_beside(self.account, key, key, match)

    def _of_trades(self, book_break: BookBreak) -> Conclusion:
        """Judge any other break by following each of its trades. The worst result counts."""
        conclusions = [self._of_trade(book_break, trade_id) for trade_id in book_break.trade_ids]
        rows = [self.by_row[key] for key in book_break.row_keys if key in self.by_row]
        unmatched = any(not match.fills and not match.batched for match in rows)
        if not conclusions or (
            book_break.kind == Kind.BOOK_DUPLICATE
            and unmatched
            and not self._all_cancelled(book_break)
        ):
            conclusions.append(
                Conclusion(State.NOT_COMPARED, "A row is no longer matched with any trade."),
            )
        worst = min(conclusions, key=lambda conclusion: _WORST_FIRST.index(conclusion.state))
        distinct = {id(match): match for conclusion in conclusions for match in conclusion.matches}
        return worst._replace(matches=list(distinct.values()))

    def _of_trade(self, book_break: BookBreak, trade_id: str) -> Conclusion:
        if trade_id in self.cancelled:
            still_booked = any(key in self.by_row for key in book_break.row_keys)
            return Conclusion(State.REPLACED if still_booked else State.AGREES, _CANCELLED)
        booked = [match for match in self.by_trade[trade_id] if match.rows]
        if booked:
            match = max(booked, key=lambda one: one.duplicate)
            if (book_break.id, id(match)) not in self._conclusions:
                self._conclusions[book_break.id, id(match)] = _compared(
                    self.account,
                    book_break,
                    match,
                )
            return self._conclusions[book_break.id, id(match)]
        if book_break.kind == Kind.MISSING_IN_BOOKS:
            # If the books still cover the trade, it is now reported under another asset.
            if any(self.covered(match.fills[0].time) for match in self.by_trade[trade_id]):
                return Conclusion(State.REPLACED)
            return Conclusion(
                State.NOT_COMPARED,
                "The trade is still not booked, and no books cover its time any more.",
            )
        return Conclusion(
            State.NOT_COMPARED,
            "No row in the books is matched with the trade any more.",
        )

    def _all_cancelled(self, book_break: BookBreak) -> bool:
        return self.cancelled.issuperset(book_break.trade_ids)


def _trade_ids(match: Match) -> set[str]:
    return {match.rows[0].trade_id} if match.batched else {fill.trade_id for fill in match.fills}


def _compared(account: Account, book_break: BookBreak, match: Match) -> Conclusion:
    """Judge a break by the match that its row or trade is in now.

    A replaced break is judged again on later runs, so closing the break that took its place does
    not end it.
    """
    # A further row for the same trade does not undo a correction that has been made.
    if book_break.has_agreed and match.duplicate and match.fills:
        own = [row for row in match.rows if row.key in book_break.row_keys]
        if own and not differences(own, match.fills):
            match = match._replace(rows=own, duplicate=False)
    if match.duplicate and not _holds_the_money(book_break, match):
        return Conclusion(State.NOT_COMPARED, _BOOKED_TWICE, [match])
    if match.duplicate or not match.fills:
        return Conclusion(State.REPLACED, matches=[match])
    found = differences(match.rows, match.fills)
    lost = [
        one.field
        for one in lost_figures(book_break.figures, found, match.rows, match.fills)
        if not (book_break.has_agreed and last_agreed(account, one, match))
    ]
    if lost:
        why = (
            f"The books no longer give the {' and '.join(lost)} in full,"
            " so the difference cannot be compared."
        )
        return Conclusion(State.NOT_COMPARED, why, [match])
    would_agree = not found and book_break.kind == Kind.BOOK_MISMATCH
    if would_agree and (left_out := last_differed(account, match)):
        why = " ".join(
            f"The books no longer give the {one.field}, which they last gave as {one.in_books}"
            f" against Kraken's {one.at_kraken}."
            for one in left_out
        )
        return Conclusion(State.NOT_COMPARED, why, [match])
    differing = {one.field for one in found}
    # Only a mismatch is about the fee. Any other break is about all the other figures.
    at_issue = {one.field for one in book_break.figures} or differing - {"fee"}
    return Conclusion(State.REPLACED if differing & at_issue else State.AGREES, matches=[match])


def _holds_the_money(book_break: BookBreak, duplicate: Match) -> bool:
    """Whether the duplicate's break shows at least as much money as this break does.

    It may not, because a duplicate compares no fee, and a second row can offset a wrong row. A
    trade that was missing from the books is always part of the duplicate's total.
    """
    if book_break.kind == Kind.MISSING_IN_BOOKS:
        return True
    asset, difference = surplus(duplicate)
    if (
        difference is None
        or book_break.difference is None
        or any(one.field == "fee" for one in book_break.figures)
    ):
        return False
    return asset == book_break.asset and abs(difference) >= abs(book_break.difference)
