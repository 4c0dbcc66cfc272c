import random
from contextlib import suppress

import pytest

from accounts.errors import Refusal
from settlement.imports.manual_matches import match_by_hand, undo_match, unmatch
from settlement.imports.uploads import withdraw
from settlement.reconcile.run import reconcile
from tests.imports.support import Desk, at, row, trade

TRADES, ORDERS = [f"T{n}" for n in range(10)], ["O1", "O2", "O3", "O4"]


def figures(dice):
    """Few values, so that rows and trades often compete."""
    return {
        "time": dice.randrange(0, 600, 30),
        "quantity": dice.choice("112"),
        "price": dice.choice(["100"] * 5 + ["101"]),
    }


def any_trade(dice, trade_id, revision):
    status = dice.choice(["confirmed"] * 5 + ["cancelled"])
    return trade(
        trade_id,
        revision=revision,
        order_id=dice.choice([*ORDERS, "", "", ""]),
        status=status,
        **figures(dice),
    )


def any_row(dice):
    ids = dice.choice(
        [{"trade_id": dice.choice(TRADES)}, {"order_id": dice.choice(ORDERS)}, {}, {}],
    )
    dated = {"time": "2026-03-02"} if dice.random() < 0.05 else {}
    return row(dice.choice([*"ABCDEFGH", ""]), **figures(dice) | ids | dated)


def found(desk, **filters):
    present = desk.account.breaks.filter(found_by="books", present=True, **filters)
    return sorted(present.values_list("key", "status", "refs", "difference", "summary", "figures"))


def disturb(desk, dice):
    by = {"actor": desk.operator, "reason": "Testing"}
    rows = list(desk.account.book_rows.filter(current=True).order_by("key"))
    imports = list(desk.account.uploads.filter(state="imported").order_by("id"))
    decisions = list(desk.account.manual_matches.filter(ended_at=None).order_by("id"))
    steps = [
        lambda: desk.trades(
            *(any_trade(dice, one, dice.randrange(4)) for one in dice.sample(TRADES, 2)),
        ),
    ] * 5
    start = dice.randrange(600)
    steps += [
        lambda: desk.book(any_row(dice), any_row(dice), period=(at(start), at(start + 200))),
    ] * 5
    if rows:
        target = dice.choice([{"trade_id": dice.choice(TRADES)}, {"order_id": dice.choice(ORDERS)}])
        steps += [
            lambda: withdraw(upload=dice.choice(imports), **by),
            lambda: match_by_hand(row=dice.choice(rows), **target, **by),
            lambda: unmatch(row=dice.choice(rows), **by),
        ]
    if decisions:
        steps.append(lambda: undo_match(match=dice.choice(decisions), **by))
    with suppress(Refusal):
        dice.choice(steps)()


@pytest.mark.parametrize("seed", range(6))
def test_rechecking_what_changed_finds_what_a_full_run_finds(db, seed):
    dice, desk = random.Random(seed), Desk()
    for _ in range(30):
        disturb(desk, dice)
        reconcile(desk.account)
        bit_by_bit = found(desk)

        reconcile(desk.account, full=True)

        assert found(desk) == bit_by_bit


@pytest.mark.parametrize("seed", range(4))
def test_any_order_of_arrival_ends_with_the_breaks_of_one_full_run(transactional_db, seed):
    dice, shuffled, at_once = random.Random(seed), Desk("shuffled"), Desk("at-once")
    trades = [
        any_trade(dice, one, revision) for one in TRADES for revision in range(dice.randint(1, 2))
    ]
    files = [[any_row(dice) for _ in range(3)] for _ in range(6)]
    at_once.trades(*trades)
    for rows in files[1:]:
        at_once.book(*rows)
    reconcile(at_once.account, full=True)

    # Files keep their order among themselves, since the later one corrects the earlier.
    arrivals, waiting = [*trades, *[None] * len(files)], iter(files)
    for arrival in dice.sample(arrivals, len(arrivals)):
        shuffled.trades(arrival) if arrival else shuffled.book(*next(waiting))
        reconcile(shuffled.account)
    withdraw(
        actor=shuffled.operator,
        upload=shuffled.account.uploads.earliest("id"),
        reason="Testing",
    )
    reconcile(shuffled.account)

    # Breaks that lost their evidence on the way stay, and only the shuffled account has seen those.
    assert found(shuffled, not_compared="") == found(at_once) != []
