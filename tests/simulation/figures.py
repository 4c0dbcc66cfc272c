"""Summing what the seeds met into the table of docs/promises.md."""

from fnmatch import fnmatchcase

# Each row adds up the entries of the tally that match one of its patterns.
ROWS = {
    "A payment": ["payment"],
    "A payment that had to be read back": ["settle_leg succeeded read_back"],
    "A reply lost, garbled, or an error or 5xx after Kraken acted": [
        "lost reply",
        "garbled reply",
        "* after acting",
    ],
    "A request dropped, rate limited, or a 5xx before Kraken acted": [
        "dropped request",
        "rate limit",
        "5xx without acting",
    ],
    "The stream refused or dropped": ["refused stream", "dropped stream"],
    "A lockout": ["lockout"],
    "A task dropped or repeated": ["* delivery"],
    "A kill before or after a commit or a call": ["kill *"],
    "A job stalled between two statements, for up to 400 seconds, while the rest went on": [
        "stall",
    ],
    "A step of the host's clock, of up to two hours either way": ["clock stepped *"],
    "A trade amended, cancelled, confirmed late or hidden": ["trade * its batch", "hidden trade"],
    "A ledger row late": ["ledger row late*"],
    "A transfer failed or short": ["failed transfer", "short transfer"],
    "A leg misstated, or paid from elsewhere": ["overstated leg", "leg paid elsewhere"],
    "A stray debit in the ledger": ["stray second debit", "debit like an unpaid leg"],
    "Too little cash": ["short of funds"],
    "A credit line": ["day with credit line"],
    "A tokenized batch, or dollars in a `.F` balance": [
        "tokenized_equity batch",
        "day with earning",
    ],
    "A day with books, right or wrong": ["right books", "wrong books"],
    "A warning that a leg was nearly due": ["announced leg.due_soon"],
    "A cut-off announced as missed": ["announced schedule.missed"],
    "An act drawn at random, by anyone": ["random act"],
    "One human with a scheme": ["scheme: *"],
}


def table(tally):
    yield "| What happened | Times |"
    yield "|---|---|"
    for label, patterns in ROWS.items():
        times = sum(
            count
            for what, count in tally.items()
            if any(fnmatchcase(what, one) for one in patterns)
        )
        yield f"| {label} | {times:,} |"
