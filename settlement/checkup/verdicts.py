from dataclasses import dataclass, field
from typing import Any, Literal

Status = Literal["ok", "warning", "failed", "untested"]


@dataclass(frozen=True)
class Verdict:
    name: str  # stable, for programs
    status: Status
    message: str
    change: dict[str, Any] = field(default_factory=dict)  # the terms to set instead
