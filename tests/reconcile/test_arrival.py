"""Checking what is new, piece by piece, must end where one full run does."""

from random import Random

import pytest

from tests.reconcile.desk import MADE, SETTLED, Desk, deposit, entry, fill, leg, prime, spot


def faulty_days(random):
    """Deliveries of trades, batches and ledger entries, with faults and losses among them."""
    trades, batches, spots, moves = [], [], [], []

    def slip():
        return random.choice([0, 0, 0, 1])

    for day in range(2):
        sizes = {f"P{day}{n}": random.randint(1, 3) for n in range(4)}
        trades += [
            prime(id, quantity=str(size), amount=str(size * 50), time=day * 100)
            for id, size in sizes.items()
        ]
        trades.append(prime(random.choice(list(sizes)), revised=MADE + 50, TradeStatus="Canceled"))
        named = [id for id in sizes if random.random() < 0.9]
        cost = sum(sizes[id] for id in named) * 50 + slip()
        transfers = random.choice([{}, {f"X{day}": str(cost + slip())}])
        legs = leg("BTC", str(cost // 50)), leg("USD", f"-{cost}", transfers)
        batches.append(
            ("batch", (named + ["P00"] * slip(), *legs), {"id": f"B{day}", "time": MADE + day}),
        )
        moves += [
            (entry, "USD", -cost - slip(), f"X{day}"),
            *[(entry, "USD", -cost, f"Y{day}")] * slip(),
        ]
    for n in range(3):
        spots.append(spot(f"T{n}", vol=1, cost=7))
        moves += [
            (fill, "BTC", 1, f"T{n}"),
            (fill, "USD", -7 - slip(), f"T{n}"),
            (deposit, "USD", 7, f"D{n}"),
        ]
    random.shuffle(moves)
    balances, entries, time = {"USD": 5000, "BTC": 0}, [], SETTLED
    for n, (make, asset, amount, refid) in enumerate(moves):
        balances[asset] += amount
        time += random.choice([0, 1, 200])
        entries.append(make(f"L{n}", asset, amount, balances[asset], refid=refid, time=time))
    deliveries = batches
    for method, rows in (("trades", trades), ("rows", spots), ("rows", entries)):
        rows = [row for row in random.sample(rows, len(rows)) if random.random() < 0.93]
        deliveries += [(method, rows[start : start + 4], {}) for start in range(0, len(rows), 4)]
    return deliveries


def outcome(desk):
    return [
        (one.key, one.difference, one.refs, one.figures, one.cause, one.group)
        for one in desk.open()
    ]


@pytest.mark.parametrize("seed", range(12))
def test_any_order_of_arrival_ends_with_the_breaks_of_one_full_run(db, tmp_path, seed):
    random = Random(seed)
    deliveries, whole, piecemeal = faulty_days(random), Desk(tmp_path), Desk(tmp_path)
    for method, rows, options in deliveries:
        getattr(whole, method)(*rows, **options)
    piecemeal.given = whole.given  # a source's first delivery would otherwise bring a full run
    for method, rows, options in random.sample(deliveries, len(deliveries)):
        getattr(piecemeal, method)(*rows, **options).run()

    assert outcome(piecemeal) == outcome(whole) != []
    assert (
        piecemeal.account.runs.latest("id").matched_share == whole.account.runs.get().matched_share
    )
