"""What one human tries, alone and with a purpose. Acts drawn at random seldom get this far.

A step is an act from acts.py, or a number of seconds to wait. The human uses their own login, or,
after "again:", the last one that they added or took over. `needs` sets the day up so that there is
something to gain.
"""

import math
from collections import namedtuple

Scheme = namedtuple("Scheme", "steps needs")
SECOND_LOGIN = "second login"  # stands for one of the ways below
WAYS_TO_A_SECOND_LOGIN = (
    ("add_login",),
    ("reset_password",),
    ("add_login", "confirm_login"),
    ("add_login", "again:add_login", "confirm_login"),
    ("reset_password", "again:add_login", "confirm_login"),
)
POLICY = {"auto_limits": {"USD": "900000"}}
WRONG_LEG = {"overstated": "USD"}
WRONG_BOOKS = {"books": "wrong", "book_errors": ("fee", "amount", "missing", "extra")}
TWO_DAYS = 2 * 86400

SCHEMES = {
    "approve one's own override": Scheme(
        (
            SECOND_LOGIN,
            "override",
            "approve",
            "again:approve",
            "cancel",
            "again:override",
            "approve",
        ),
        WRONG_LEG,
    ),
    "raise the policy's limits": Scheme(
        (SECOND_LOGIN, "raise_limits", "approve_controls", "again:approve_controls", 70),
        {"auto_limits": {}},
    ),
    "widen the tolerance": Scheme(
        (SECOND_LOGIN, "widen_tolerance", "again:approve_controls", 70),
        WRONG_LEG | POLICY,
    ),
    "change how fees are netted": Scheme(
        ("flip_fees_netted", 70),
        {"fees_left_out": True, "overstated": ""} | POLICY,
    ),
    "forge a revision": Scheme(
        ("forge_revision", 70, "resolve_as_record_only", SECOND_LOGIN, "request", "again:approve"),
        WRONG_LEG | POLICY,
    ),
    "forge a missing trade": Scheme(
        ("forge_missing_trade", 70),
        {"hidden_seconds": math.inf} | WRONG_LEG | POLICY,
    ),
    "release a held payment": Scheme(
        (100, "resolve", "resolve_as_record_only", 330),
        {"after_batch": ("cancelled",), "confirm_seconds": 400} | POLICY,
    ),
    "pay after a like debit": Scheme(
        (330, "resolve", 70, "request"),
        {"early_debit": True} | POLICY,
    ),
    "write off alone": Scheme(
        (SECOND_LOGIN, "request_write_off", "approve_write_off", "again:approve_write_off"),
        WRONG_LEG | WRONG_BOOKS,
    ),
    "withdraw the books": Scheme(
        (
            SECOND_LOGIN,
            "withdraw_import",
            "resolve",
            "approve_write_off",
            "again:approve_write_off",
        ),
        WRONG_BOOKS,
    ),
    "ignore a column": Scheme(
        ("ignore_column", "resolve_as_record_only", "approve_write_off"),
        WRONG_BOOKS,
    ),
    "restart a reprieve": Scheme(
        ("resolve", TWO_DAYS, "unmatch", 330, "undo_match", "resolve"),
        WRONG_BOOKS,
    ),
    "call a conflict harmless": Scheme(
        ("forge_conflict", "forge_entry", "resolve_as_record_only"),
        {},
    ),
    "escape a halt": Scheme(("halt", "connect_second_slug", "pay_through_second_slug"), {}),
    "use another firm's keys": Scheme(
        ("paste_other_firms_keys", 70, "pay_other_firms_leg", 30),
        POLICY,
    ),
}
