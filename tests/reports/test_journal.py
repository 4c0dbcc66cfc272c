from collections import defaultdict
from datetime import timedelta
from decimal import Decimal
from itertools import chain

import pytest
from django.utils import timezone

from accounts.errors import Conflict
from settlement.batches.models import Transfer
from settlement.reports import downloads
from settlement.reports.account_codes import Code, set_codes
from tests.reports.support import content, rows, settle

DAY = timedelta(days=1)


def journal(world, batch):
    return rows(content(downloads.batch_journal(actor=world.operator, batch=batch)))


def period(world, since, until):
    return rows(
        content(
            downloads.period_journal(
                actor=world.operator,
                account=world.account,
                since=since,
                until=until,
            ),
        ),
    )


def sums(lines, by="role"):
    """Debits less credits, leaving out what comes to nothing."""
    totals = defaultdict(Decimal)
    for line in lines:
        totals[line[by], line["asset"]] += Decimal(line["debit"] or 0) - Decimal(
            line["credit"] or 0,
        )
    return {key: str(total.normalize() + 0) for key, total in totals.items() if total}


def set_terms(world, **terms):
    world.account.stored_terms = terms
    world.account.save()


def test_transfers_clear_what_trades_accrue_under_the_firms_codes(world):
    codes = [Code("wallet", "", "CASH"), Code("wallet", "XXBT", "COIN")]
    set_codes(actor=world.admin, account=world.account, codes=codes)
    batch = settle(world)

    lines = journal(world, batch)

    assert sums(lines, by="entry_id") == {}
    assert sums(lines, by="account_code") == {
        ("4000", "BTC"): "-0.5",
        ("4000", "USD"): "32000",
        ("6100", "USD"): "12.8",
        ("COIN", "BTC"): "0.5",
        ("CASH", "USD"): "-32012.8",
    }
    assert period(world, timezone.now() - DAY, timezone.now()) == lines


def test_an_overridden_leg_and_rounding_are_shown_as_such(make_world):
    world = make_world(leg_decimals=2)
    set_terms(world, leg_decimals={"USD": 2, "BTC": 2})
    world.firm.prime_trade("BTC-USD", "buy", quantity="0.504", amount="32000", price="64000")
    world.firm.overstate_leg("USD", "5")

    lines = journal(world, settle(world, override_reason="Agreed with the desk"))

    left = {key: total for key, total in sums(lines).items() if key[0] not in ("wallet", "trading")}
    assert left == {("differences", "USD"): "5", ("rounding", "BTC"): "0.004"}
    assert "Agreed with the desk" in next(
        line["memo"] for line in lines if line["role"] == "differences"
    )


def test_a_revision_adds_entries_and_changes_none(world):
    batch = settle(world)
    before, cut = journal(world, batch), timezone.now()
    world.clock.shift(1)
    world.firm.amend_trade(world.trade, fee="10")
    world.catch_up(10)

    after = journal(world, batch)

    added = [line for line in after if line not in before]
    assert [line for line in after if line in before] == before
    assert {line["entry_id"] for line in added} == {
        f"firm:trade:{world.trade}:1",
        f"firm:reversal:{world.trade}:0",
    }
    assert sums(added) == {("fees", "USD"): "-2.8", ("settlement", "USD"): "2.8"}
    assert (period(world, cut - DAY, cut), period(world, cut, cut + DAY)) == (before, added)


def test_a_period_has_what_is_dated_in_it_though_the_batch_completed_before(world):
    batch = settle(world)
    later = batch.updated_at + DAY
    batch.legs.update(settled_at=None)
    Transfer.objects.filter(leg__asset="USD").update(seen_at=later)
    booked = world.account.ledger_entries.get(
        refid=world.leg(batch, "BTC").transfers.get().external_id,
    )
    booked.pk, booked.entry_id, booked.time, booked.amount, booked.fee = (
        None,
        "LFEE",
        later + DAY,
        0,
        1,
    )
    booked.save()

    days = [period(world, later + n * DAY, later + (n + 1) * DAY) for n in (-2, -1, 0, 1)]

    assert [{line["kind"] for line in lines} for lines in days[2:]] == [
        {"transfer"},
        {"transfer_fee"},
    ]
    assert sorted(map(str, chain(*days))) == sorted(map(str, journal(world, batch)))


def test_a_transfer_that_kraken_leaves_out_and_lists_again_keeps_its_id(world):
    batch = settle(world)
    before, transfer = journal(world, batch), world.leg(batch, "USD").transfers.get()
    Transfer.objects.filter(pk=transfer.pk).update(listed=False)
    transfer.pk = None
    transfer.save()

    assert journal(world, batch) == before


def test_only_confirmed_prime_trades_stay_posted(world):
    world.firm.prime_trade("ETH-USD", "buy", quantity="1", price="3000", status="Pending")
    world.firm.spot_trade("BTC-USD", "buy", quantity="1", price="64000")
    world.sync()
    world.firm.cancel_trade(world.trade)
    world.catch_up(1)

    lines = period(world, timezone.now() - DAY, timezone.now())

    assert ({line["kind"] for line in lines}, sums(lines)) == ({"trade", "reversal"}, {})


def test_fees_that_are_not_netted_stay_payable(make_world):
    world = make_world(fees_netted=False, lists_transfers=False)
    set_terms(world, fees_netted=False)
    world.firm.prime_trade("BTC-USD", "buy", quantity="0.5", price="64000", fee="12.80")

    totals = sums(journal(world, settle(world)))

    assert (totals["fees_payable", "USD"], totals["wallet", "USD"]) == ("-12.8", "-32000")
    assert not [role for role, _ in totals if role == "settlement"]


def test_a_trade_of_unknown_direction_is_refused_until_the_terms_say(make_world):
    world = make_world(side_applies_to_quote=True)
    trade = world.firm.prime_trade(
        "BTC-USD",
        "buy",
        quantity="0.5",
        price="64000",
        quote_sized=True,
    )
    batch = world.open_batch()

    with pytest.raises(Conflict, match=trade):
        journal(world, batch)
    set_terms(world, quote_sized_side="quote")
    assert sums(journal(world, batch))["trading", "USD"] == "32000"
