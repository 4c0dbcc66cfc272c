"""Finding the cause of each break, with the rule that its record in kinds.py names.

Rules look things up page by page, never break by break.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from django.utils.module_loading import import_string

from settlement.reconcile.breaks.cases import Case
from settlement.reconcile.causes.base import Cause, Rule
from settlement.reconcile.findings import Context
from settlement.reconcile.kinds import NoRule
from settlement.reconcile.models import Kind

NOTHING_FITS = "No cause found: nothing that we hold accounts for it."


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
            found = self._found_by_rule(Kind(kind), cases)
            for case in cases:
                cause = found.get(case.id)
                yield (case, cause, cause.group) if cause else _by_place(case)

    def _found_by_rule(self, kind: Kind, cases: Sequence[Case]) -> dict[int, Cause | None]:
        if isinstance(kind.traits.cause, NoRule):
            return {}
        if kind not in self._rules:
            make_rule = import_string(f"{__name__}.{kind.traits.cause}")
            self._rules[kind] = make_rule(self._context)
        return {case.id: cause for case, cause in self._rules[kind](cases)}


def _by_place(case: Case) -> tuple[Case, Cause, str]:
    """Grouped by batch or by day, which is how a missing file or a gap in the stream shows."""
    place = case.batch or case.occurred_at.date().isoformat()
    kind = Kind(case.kind)
    title = f"{kind.label}, {'batch ' if case.batch else ''}{place}"
    cause = (
        Cause(case.kind, case.summary, title)
        if kind.traits.cause is NoRule.SELF_EVIDENT
        else Cause("", NOTHING_FITS, title)
    )
    return case, cause, f"{case.kind}:{place}"
