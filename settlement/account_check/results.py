from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

Status = Literal["ok", "warning", "failed", "untested"]


@dataclass(frozen=True)
class CheckResult:
    name: str  # stable, for programs
    status: Status
    message: str
    change: dict[str, Any] = field(default_factory=dict)  # the terms to set instead


def all_passed(verdicts: Sequence[CheckResult]) -> bool:
    return all(verdict.status == "ok" for verdict in verdicts)


def summarise(verdicts: Sequence[CheckResult]) -> str:
    """It says that all is well only if nothing failed, nothing warns and nothing went untested."""
    if all_passed(verdicts):
        return f"All {len(verdicts)} tests passed."
    statuses = [verdict.status for verdict in verdicts]
    failed, warnings, untested = (
        statuses.count(status) for status in ("failed", "warning", "untested")
    )
    sentences = [f"{failed} test{'s' * (failed > 1)} failed." if failed else "Nothing failed."]
    if warnings:
        sentences.append(f"{warnings} warning{'s need' if warnings > 1 else ' needs'} a look.")
    if untested:
        sentences.append(f"{untested} could not be tested yet.")
    return " ".join(sentences)
