"""Given the same planted difference, the offline verifier and the service report the same."""

import io
from decimal import Decimal

import pytest

from primerecon.commands.verify import run
from settlement.instructions.decisions import approve
from settlement.reports import downloads
from settlement.reports.pack.verifier import verify
from settlement.reports.pack.writer import write_pack
from tests.reconcile import desk as files
from tests.reports.support import content, settle, verified

LEG = Decimal("32012.80")
MONEY_KINDS = ("transfer_mismatch", "ledger_mismatch", "ledger_missing", "leg_mismatch")


def settle_booked_as(world, rows):
    """Settle the batch, with Kraken's debit of the USD leg replaced by these (asset, amount, fee)
    rows.
    """
    batch = world.open_batch()
    world.firm.delay_ledger(10**6)
    world.pay(batch, "USD")
    for asset, amount, fee in rows:
        world.firm.post_entry(
            asset,
            amount,
            "transfer",
            fee=fee,
            refid=world.firm.payments[0].refid,
        )
    world.catch_up(10)
    world.catch_up(1800)
    batch.refresh_from_db()
    return batch


def both_verdicts(world, batch):
    pack = verified(world, batch)
    verifier = [
        (one.kind, one.about, one.asset, one.difference)
        for one in pack.findings
        if one.kind in MONEY_KINDS
    ]
    breaks = world.account.breaks.filter(kind__in=MONEY_KINDS, present=True)
    assert sorted(verifier) == sorted(breaks.values_list("kind", "subject", "asset", "difference"))
    return sorted((kind, asset, difference) for kind, _, asset, difference in verifier)


MISSING = [("ledger_missing", "USD", LEG)]
PLANTED = {
    "nothing": ([("USD", -LEG, 0)], [], []),
    "a fee": (
        [("USD", -LEG, 25)],
        [("ledger_mismatch", "USD", -25)],
        [("ledger_mismatch", "USD", -25)],
    ),
    "a fee that makes up the amount": (
        [("USD", 25 - LEG, 25)],
        [("ledger_mismatch", "USD", 25)],
        MISSING,
    ),
    "another amount": ([("USD", -LEG - 1, 0)], [("ledger_mismatch", "USD", -1)], MISSING),
    "no entry": ([], MISSING, MISSING),
    "a second debit": ([("USD", -LEG, 0)] * 2, [("ledger_mismatch", "USD", -LEG)], []),
    "a fee in another asset": (
        [("USD", -LEG, 0), ("KFEE", 0, 9)],
        [("ledger_mismatch", "KFEE", -9)],
        [],
    ),
    "a part from an earning balance": ([("USD", 12 - LEG, 0), ("USD.F", -12, 0)], [], []),
}


@pytest.mark.parametrize("by_id", [True, False], ids=["by id", "by amount"])
@pytest.mark.parametrize("planted", PLANTED)
def test_a_difference_between_a_leg_and_the_ledger(world, planted, by_id):
    rows, found_by_id, found_by_amount = PLANTED[planted]
    world.firm.behave(lists_transfers=by_id)

    batch = settle_booked_as(world, rows)

    assert both_verdicts(world, batch) == (found_by_id if by_id else found_by_amount)


LEGS = [files.leg("BTC", "1"), files.leg("USD", "-60000")]
PAID = files.leg("USD", "-60000", {"X1": "60000"})


def batch_of_one_trade(desk, *legs, **options):
    return desk.trades(files.prime("A")).batch(["A"], *legs, **options)


def paid_and_booked_as(desk, *entries, leg=PAID):
    return batch_of_one_trade(desk, LEGS[0], leg).rows(*entries)


def debit(amount, balance=""):
    return files.entry("L2", "ZUSD", amount, balance, refid="X1")


# Every kind of break that a pack can show, with files that plant it.
KINDS_IN_A_PACK = {
    "batch_count": lambda desk: batch_of_one_trade(desk, *LEGS, count=2),
    "batch_trade_missing": lambda desk: desk.trades(files.prime("A")).batch(["A", "B"], *LEGS),
    "trade_changed": lambda desk: batch_of_one_trade(desk, *LEGS).trades(
        files.prime("A", amount="60001", revised=files.MADE + 1),
    ),
    "leg_mismatch": lambda desk: batch_of_one_trade(desk, LEGS[0], files.leg("USD", "-60005")),
    "transfer_mismatch": lambda desk: paid_and_booked_as(
        desk,
        debit(-59000),
        leg=files.leg("USD", "-60000", {"X1": "59000"}),
    ),
    "ledger_missing": lambda desk: paid_and_booked_as(desk, files.deposit("L1", "ZUSD", 1)),
    "ledger_mismatch": lambda desk: paid_and_booked_as(desk, debit(-60001)),
    "ledger_gap": lambda desk: paid_and_booked_as(
        desk,
        files.deposit("L1", "ZUSD", 70000, 70000, time=files.MADE + 1),
        debit(-60000, 10007),
    ),
}


@pytest.mark.parametrize("kind", KINDS_IN_A_PACK)
def test_each_kind_of_break_that_a_pack_can_show(db, tmp_path, kind):
    desk = KINDS_IN_A_PACK[kind](files.Desk(tmp_path))
    found = desk.only()
    pack = io.BytesIO()
    write_pack(pack, desk.account.batches.get(), made_by="operator")

    [shown] = verify(pack).findings

    assert (shown.kind, shown.asset, shown.difference) == (kind, found.asset, found.difference)
    assert found.kind == kind
    assert shown.about in found.refs


def test_transfers_that_exceed_their_leg(make_world):
    world = make_world(locks_legs=False)
    world.firm.prime_trade("BTC-USD", "buy", quantity="0.5", price="64000")
    world.firm.behave(complete_delay_seconds=None)
    batch = world.open_batch()
    for _ in range(2):
        world.firm.settle(batch.kraken_id, "USD")
    world.catch_up(600)

    assert both_verdicts(world, batch) == [("transfer_mismatch", "USD", -32000)]


@pytest.mark.parametrize("lists_transfers", [True, False])
def test_the_rest_of_a_short_payment_verifies_with_its_amount_trades_and_two_approvals(
    world,
    lists_transfers,
):
    world.firm.behave(lists_transfers=lists_transfers)
    world.set_controls(policy={"assets": {"USD": {"two_approvers_above": "1000"}}})
    world.firm.short_transfer("USD", "100")
    batch = world.open_batch()
    for _ in range(2):
        approve(actor=world.admin, instruction=world.approved(batch, "USD"))
        world.catch_up(1)
        world.catch_up(120)
    world.catch_up(600)

    batch.refresh_from_db()

    payments = [one for one in verified(world, batch).instructions if one.kind == "settle_leg"]

    assert (batch.status, both_verdicts(world, batch)) == ("completed", [])
    assert [(Decimal(one.figures["outstanding"]), len(one.approvals)) for one in payments] == [
        (LEG, 2),
        (100, 2),
    ]


@pytest.mark.parametrize("booked", [True, False])
def test_a_leg_paid_from_an_earning_balance_verifies_clean(world, booked):
    world.firm.auto_earn("USD", "990000", booked=booked)
    pack = verified(world, settle(world))

    assert (pack.findings, pack.breaks) == ([], [])


def test_the_report_tells_the_batchs_completion_from_the_making_of_the_pack(
    world,
    tmp_path,
    capsys,
):
    batch = settle(world)
    world.clock.shift(3 * 86400)
    pack = tmp_path / "pack.zip"
    pack.write_bytes(content(downloads.evidence_pack(actor=world.operator, batch=batch)))

    run(type("Arguments", (), {"pack": pack, "sha256": None}))

    first, second, *_ = capsys.readouterr().out.splitlines()
    assert first.endswith(f"completed on {batch.updated_at:%Y-%m-%d %H:%M:%S} UTC")
    assert second.startswith("Pack made on 2026-12-04")
