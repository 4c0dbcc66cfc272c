"""The types of event, and the topics that group them for alerts."""

_BREAK_STEPS = (
    "opened",
    "escalated",
    "closed",
    "reopened",
    "resolved",
    "write_off_requested",
    "written_off",
)
_STEPS = {
    "account": (
        "connected",
        "changed",
        "paused",
        "locked_out",
        "key_stopped",
        "halted",
        "unhalted",
    ),
    "batch": ("created", "confirmed", "completed", "withdrawn", "due_soon"),
    "break": _BREAK_STEPS,
    "breaks": _BREAK_STEPS,
    "controls": ("proposed", "changed", "rejected"),
    "destination": ("changed", "removed"),
    "feed": ("refused", "stale"),
    "funding": ("shortfall",),
    "import": ("refused", "options_changed"),
    "instruction": (
        "awaiting_approval",
        "queued",
        "unknown",
        "succeeded",
        "failed",
        "rejected",
        "cancelled",
        "void",
    ),
    "leg": ("settled", "waiting", "shortfall", "held", "due_soon"),
    "person": ("added", "changed", "grant_changed", "credentials_changed", "confirmed"),
    "schedule": ("blocked", "due_soon", "missed", "changed"),
    "subaccount": ("changed",),
    "transfer": ("failed", "short", "unconfirmed", "due_soon"),
}
TYPES = [f"{family}.{step}" for family, steps in _STEPS.items() for step in steps]
FAMILIES = [f"{family}.*" for family in _STEPS]

TOPICS = {
    "approval_needed": ("instruction.awaiting_approval", "controls.proposed"),
    "ready_to_request": ("leg.waiting",),
    "payment_at_risk": ("leg.held", "leg.due_soon", "batch.due_soon", "transfer.due_soon"),
    "shortfall": ("leg.shortfall", "funding.shortfall"),
    "serious_break": tuple(
        f"{family}.{step}"
        for family in ("break", "breaks")
        for step in ("opened", "reopened", "escalated")
    ),
    "unknown_instruction": ("instruction.unknown",),
    "failed_transfer": ("transfer.failed", "transfer.short", "transfer.unconfirmed"),
    "failed_instruction": ("instruction.failed",),
    "paused_key": ("account.paused", "account.locked_out", "account.key_stopped"),
    "halted_account": ("account.halted",),
    "stale_mirror": ("feed.stale", "feed.refused"),
    "missed_schedule": (
        "schedule.missed",
        "schedule.blocked",
        "schedule.due_soon",
        "batch.withdrawn",
    ),
    "security_change": (
        *(f"person.{step}" for step in _STEPS["person"]),
        "account.connected",
        "account.changed",
        "account.unhalted",
        "controls.changed",
        "import.options_changed",
        "schedule.changed",
        "subaccount.changed",
        "destination.changed",
        "destination.removed",
    ),
}
TOPIC_OF = {type: topic for topic, types in TOPICS.items() for type in types}
