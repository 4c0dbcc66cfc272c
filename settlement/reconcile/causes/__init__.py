"""One plain rule per cause. Rules look things up page by page, never break by break."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

from settlement.reconcile.breaks.cases import Case
from settlement.reconcile.causes import books, ledger, legs
from settlement.reconcile.causes.base import Cause, Rule
from settlement.reconcile.findings import Context
from settlement.reconcile.models import Kind

NOTHING_FITS = "No cause found: nothing that we hold accounts for it."
_RULES: dict[str, Callable[[Context], Rule]] = {
    Kind.LEG_MISMATCH: legs.LegRule,
    Kind.TRANSFER_MISMATCH: legs.TransferRule,
    Kind.LEDGER_MISSING: ledger.MissingRule,
    Kind.LEDGER_UNEXPLAINED: ledger.UnexplainedRule,
    Kind.LEDGER_MISMATCH: ledger.MismatchRule,
    Kind.LEDGER_GAP: ledger.GapRule,
    Kind.BOOK_MISMATCH: books.MismatchRule,
    Kind.MISSING_IN_BOOKS: books.UnmatchedRule,
    Kind.MISSING_AT_KRAKEN: books.UnmatchedRule,
}
# Here the finding is itself the cause.
_SELF_EVIDENT = (Kind.TRADE_CHANGED, Kind.TRADE_BATCHED_TWICE, Kind.BOOK_DUPLICATE, Kind.OVERDUE)
_LABELS = dict(Kind.choices)


class Causes:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._rules: dict[str, Rule] = {}

    def of(self, page: Sequence[Case]) -> Iterator[tuple[Case, Cause, str]]:
        """Each break with its cause and the key of its group."""
        by_kind = defaultdict(list)
        for case in page:
            by_kind[case.kind].append(case)
        for kind, cases in by_kind.items():
            if kind in _RULES and kind not in self._rules:
                self._rules[kind] = _RULES[kind](self._context)
            found = (
                {case.id: cause for case, cause in self._rules[kind](cases)}
                if kind in self._rules
                else {}
            )
            for case in cases:
                cause = found.get(case.id)
                yield (case, cause, cause.group) if cause else _by_place(case)


def _by_place(case: Case) -> tuple[Case, Cause, str]:
    """Grouped by batch or by day, which is how a missing file or a gap in the stream shows."""
    place = case.batch or case.occurred_at.date().isoformat()
    title = f"{_LABELS[case.kind]}, {'batch ' if case.batch else ''}{place}"
    cause = (
        Cause(case.kind, case.summary, title)
        if case.kind in _SELF_EVIDENT
        else Cause("", NOTHING_FITS, title)
    )
    return case, cause, f"{case.kind}:{place}"
