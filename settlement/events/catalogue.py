"""The types of event, and the topics that group them for alerts."""

_BREAK_STEPS = ("opened", "escalated", "closed", "reopened", "resolved", "write_off_requested", "written_off")
_STEPS = {
    "account": ("paused", "halted", "unhalted"),
    "batch": ("created", "confirmed", "completed"),
    "break": _BREAK_STEPS,
    "breaks": _BREAK_STEPS,
    "controls": ("proposed", "changed", "rejected"),
    "feed": ("refused", "stale"),
    "funding": ("shortfall",),
    "import": ("refused",),
    "instruction": ("awaiting_approval", "queued", "unknown", "succeeded", "failed", "rejected", "cancelled", "void"),
    "leg": ("settled", "waiting", "shortfall"),
    "schedule": ("blocked", "missed"),
    "transfer": ("failed", "short"),
}
TYPES = [f"{family}.{step}" for family, steps in _STEPS.items() for step in steps]
FAMILIES = [f"{family}.*" for family in _STEPS]

TOPICS = {
    "approval_needed": ("instruction.awaiting_approval", "leg.waiting", "controls.proposed"),
    "shortfall": ("leg.shortfall", "funding.shortfall"),
    "serious_break": tuple(
        f"{family}.{step}" for family in ("break", "breaks") for step in ("opened", "reopened", "escalated")
    ),
    "unknown_instruction": ("instruction.unknown",),
    "failed_transfer": ("transfer.failed", "transfer.short"),
    "failed_instruction": ("instruction.failed",),
    "paused_key": ("account.paused",),
    "halted_account": ("account.halted",),
    "stale_mirror": ("feed.stale", "feed.refused"),
    "missed_schedule": ("schedule.missed", "schedule.blocked"),
}
TOPIC_OF = {type: topic for topic, types in TOPICS.items() for type in types}
