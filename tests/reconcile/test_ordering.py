from decimal import Decimal
from itertools import accumulate
from random import Random

from settlement.reconcile.rules.ledger_order import Step, in_chain_order
from tests.reconcile.desk import at

SEEDS = range(1000)


def ledger(random):
    """Few distinct balances and crowded seconds, so that loops and repeated balances are the
    rule.
    """
    balances = [
        Decimal(balance)
        for balance in random.choices(range(random.randint(2, 5)), k=random.randint(4, 25))
    ]
    seconds = accumulate(random.choice([0, 0, 0, 1]) for _ in balances[1:])
    pairs = zip(balances, balances[1:], seconds, strict=False)
    return [
        Step(f"L{n}", at(second), before, after, after - before)
        for n, (before, after, second) in enumerate(pairs)
    ]


def gaps(steps, random):
    shuffled = sorted(steps, key=lambda step: (step.time, random.random()))
    ordered = list(in_chain_order(shuffled))
    assert sorted(step for _, step in ordered) == sorted(steps)
    return [
        step.before - balance for balance, step in ordered if balance not in (None, step.before)
    ]


def test_no_shuffle_within_seconds_makes_a_gap():
    for seed in SEEDS:
        random = Random(seed)
        assert gaps(ledger(random), random) == [], seed


def test_one_removed_entry_makes_one_gap_of_its_size():
    for seed in SEEDS:
        random = Random(seed)
        steps = ledger(random)
        # An entry that is alone in its second fixes each end. Without that, a loop could lose a
        # step unseen.
        first = Step("first", at(-1), Decimal(9), steps[0].before, steps[0].before - 9)
        last = Step("last", at(99), steps[-1].after, Decimal(9), 9 - steps[-1].after)
        removed = steps.pop(random.randrange(len(steps)))
        assert gaps([first, *steps, last], random) == (
            [removed.change] if removed.change else []
        ), seed


def test_an_entry_without_a_balance_still_moves_it():
    steps = [Step("A", at(0), 0, 5, 5), Step("B", at(1), None, None, 2), Step("C", at(2), 7, 8, 1)]
    assert [balance for balance, _ in in_chain_order(steps)] == [None, 5, 7]
