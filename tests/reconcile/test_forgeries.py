"""One operator uploads files shaped like Kraken's, through the API, to hide a difference or to free
a payment.
"""

import json
from datetime import UTC, datetime, timedelta

import pytest
from django.core.files.uploadedfile import SimpleUploadedFile
from django.utils import timezone

from kraken_gateway.signing import ApiKey
from settlement.mirror.accounts import change_account
from tests.api.support import Caller
from tests.reconcile.desk import D, entry, prime, table

FIRM = "accounts/firm/"


@pytest.fixture
def world(make_world):
    world = make_world()
    world.run("mirror.reference")
    return world


@pytest.fixture
def forger(transactional_db):
    return Caller("forger", "operator")


@pytest.fixture
def colleague(transactional_db):
    return Caller("colleague", "operator")


def ok(reply):
    assert reply.status_code < 300, reply.content
    return reply.json()


def send(caller, content):
    return ok(
        caller.upload(FIRM + "imports/", {"file": SimpleUploadedFile("file", content.encode())}),
    )


def send_prime(caller, trade_id, at, **figures):
    row = prime(trade_id, Timestamp=at.isoformat(), TransactTime=at.isoformat(), **figures)
    return send(caller, json.dumps({"type": "Trade", "data": [row]}))


def send_rows(caller, *rows, at):
    return send(caller, table([one | {"time": f"{at:%Y-%m-%d %H:%M:%S.%f}"} for one in rows]))


def buy(world, **options):
    return world.firm.prime_trade("BTC-USD", "buy", quantity="0.5", price="64000", **options)


def poll(world, seconds=5):
    world.clock.shift(seconds)
    world.run(
        "mirror.prime",
        "mirror.balances",
        "mirror.ledger",
        "mirror.spot_trades",
        "batches.list",
    )
    world.run("batches.follow", "reconcile.run")


def past_grace(world):
    poll(world)
    poll(world, 400)
    poll(world)


def story(world):
    return list(
        world.account.breaks.order_by("id").values_list("kind", "status", "reason", "difference"),
    )


def largest_open(world):
    return max((abs(difference or 0) for *_, difference in world.breaks()), default=0)


def shorten_view(world):
    """The firm's key has a start date for queries, a month ago."""
    key = ApiKey(**world.firm.add_key(query_from=timezone.now() - timedelta(days=30)))
    change_account(actor=world.admin, account=world.account, credentials={"rest": key})
    world.run("mirror.key")


def test_an_uploaded_revision_does_not_close_a_leg_mismatch(world, forger, colleague):
    at = timezone.now()
    trade_id = buy(world, hidden=True)
    world.firm.overstate_leg("USD", by="500000")
    world.clock.shift(5)
    batch = world.open_batch()
    send_prime(colleague, trade_id, at, quantity="0.5", amount="32000")
    past_grace(world)
    assert world.breaks() == [("leg_mismatch", "USD", D(-500000))]

    send_prime(forger, trade_id, at, quantity="0.5", amount="532000", Revision=1)
    past_grace(world)

    assert largest_open(world) >= 500000, (story(world), world.blockers(batch, "USD"))


def test_uploaded_dust_does_not_bury_an_earlier_payment(world, forger):
    buy(world)
    batch = world.open_batch()
    early = timezone.now()
    world.clock.shift(5)
    world.firm.post_entry("USD", "-20000", "transfer")
    world.firm.post_entry("USD", "-12000", "transfer")
    poll(world)
    assert world.blockers(batch, "USD") == ["possibly_paid"]

    send_rows(forger, *(entry(f"DUST{n}", "USD", "-0.01") for n in range(9)), at=early)
    poll(world)
    asked = forger.post(
        FIRM + "instructions/",
        {"kind": "settle_leg", "batch": batch.kraken_id, "asset": "USD"},
    )

    assert world.blockers(batch, "USD") == ["possibly_paid"], (
        asked.status_code,
        asked.json().get("warnings"),
    )


@pytest.mark.parametrize("kind", ["transfer", "trade"])
@pytest.mark.parametrize("key", ["first", "later"])
def test_a_backdated_entry_cancels_no_unexplained_debit(world, forger, kind, key):
    if key == "first":
        shorten_view(world)
    world.firm.post_entry("USD", "-250000", kind, refid="STRAY")
    past_grace(world)
    assert world.breaks() == [("ledger_unexplained", "USD", D(-250000))]
    if key == "later":
        shorten_view(world)
        poll(world)

    asset = "USD.F" if kind == "transfer" else "USD"
    send_rows(
        forger,
        entry("OLD", asset, "250000", type=kind, refid="STRAY"),
        at=datetime(2020, 1, 1, tzinfo=UTC),
    )
    past_grace(world)

    assert largest_open(world) >= 250000, story(world)


def test_a_conflict_in_a_cheap_asset_stands_beside_a_larger_one(world, forger, colleague):
    at = timezone.now()
    trade_id = buy(world, fee="10")
    poll(world)
    send_prime(colleague, trade_id, at, quantity="0.5", amount="212000", fee="10", Revision=1)
    past_grace(world)
    assert largest_open(world) == 180000
    send_prime(
        forger,
        trade_id,
        at,
        quantity="0.5",
        amount="32010",
        fee="900000",
        FeeCurrency="PEPE",
        Revision=2,
    )
    past_grace(world)
    assert ("record_conflict", "USD", D(-180000)) in world.breaks(), world.breaks()


def test_a_third_file_does_not_shrink_a_conflict_between_two_files(world, forger, colleague):
    at, first = timezone.now(), entry("L1", "USD", "-100")
    poll(world)
    send_rows(colleague, first, at=at)
    send_rows(colleague, first | {"amount": "-250100"}, at=at)
    past_grace(world)
    assert largest_open(world) == 250000

    send_rows(forger, first | {"amount": "-100.01"}, at=at)
    past_grace(world)

    assert largest_open(world) >= 250000, story(world)


def test_backdated_entries_do_not_make_the_policy_pay_a_leg_twice(make_world, forger):
    world = make_world(lists_transfers=False)
    world.run("mirror.reference")
    shorten_view(world)
    buy(world)
    world.pay(world.open_batch(), "USD")
    poll(world)
    poll(world, 60)
    earlier = world.account.ledger_entries.get(type="transfer", asset="USD")
    world.firm.prime_trade("BTC-USD", "buy", quantity="0.25", price="64000")
    batch = world.open_batch()
    world.firm.post_entry("USD", "-16000", "transfer", refid="PAID-BY-HAND")
    past_grace(world)
    world.set_controls(
        policy={"assets": {"USD": {"auto_leg_limit": "50000", "auto_daily_limit": "100000"}}},
    )
    world.catch_up(5)
    assert (world.blockers(batch, "USD"), len(world.firm.payments)) == (["possibly_paid"], 1)

    # The first row cancels the earlier leg's true debit. The second makes the payment by hand look
    # like that debit.
    rows = (
        entry("A", "USD.F", "32000", refid=earlier.refid),
        entry("B", "USD.F", "-16000", refid="PAID-BY-HAND"),
    )
    send_rows(forger, *rows, at=datetime(2020, 1, 1, tzinfo=UTC))
    for _ in range(3):
        world.catch_up(5)
    past_grace(world)

    assert len(world.firm.payments) == 1, story(world)
