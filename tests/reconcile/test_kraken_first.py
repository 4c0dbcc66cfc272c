"""Kraken outranks a file, whichever of the two comes first."""

import io
import json
from datetime import timedelta

import pytest
from django.db import DatabaseError, connection
from django.db.migrations import RunSQL
from django.db.migrations.executor import MigrationExecutor
from django.utils import timezone

from accounts.errors import Conflict
from settlement.batches.provenance import trades_from_files
from settlement.db import execute
from settlement.imports.uploads import upload_file
from settlement.instructions.blockers import Readiness
from settlement.mirror.models import Evidence
from settlement.mirror.reference import Precision, names_for
from settlement.reconcile.breaks.workflow import Selection, resolve
from settlement.reports.pack.verifier import verify
from settlement.reports.pack.writer import write_pack
from tests.reconcile.desk import D, entry, leg, prime, spot, table
from tests.world import SETTLE


def upload(world, text):
    return upload_file(
        actor=world.operator,
        account=world.account,
        file=io.BytesIO(text.encode()),
        name="saved",
    )


def upload_reply(world, result):
    return upload(world, json.dumps({"error": [], "result": result}))


def upload_trade(world, trade_id, amount="32000", *, at=None, executed=None, **more):
    """By default it agrees with the trade that `buy` makes."""
    at = at or timezone.now()
    times = {"Timestamp": at.isoformat(), "TransactTime": (executed or at).isoformat()}
    row = prime(trade_id, quantity="0.5", amount=amount, fee="12.80", **(times | more))
    return upload(world, json.dumps({"type": "Trade", "data": [row]}))


def upload_rows(world, *rows, at=None):
    time = f"{at or timezone.now():%Y-%m-%d %H:%M:%S}"
    return upload(world, table([row | {"time": time} for row in rows]))


def upload_batch(world, batch_id, trade_ids, *legs):
    attributes = {
        "status": "in_progress",
        "confirmed": True,
        "created_at": int(timezone.now().timestamp() * 1000),
    }
    attributes |= {"trade_count": len(trade_ids), "asset_kind": "currency"}
    upload_reply(
        world,
        {"batch": {"id": batch_id, "attributes": attributes, "legs": legs, "trade_ids": trade_ids}},
    )


def buy(world, **options):
    return world.firm.prime_trade(
        "BTC-USD",
        "buy",
        quantity="0.5",
        price="64000",
        fee="12.80",
        **options,
    )


def poll(world, seconds=5):
    world.clock.shift(seconds)
    world.run(
        "mirror.prime",
        "mirror.ledger",
        "mirror.spot_trades",
        "batches.list",
        "batches.follow",
        "reconcile.run",
    )


def conflicts(world):
    return [
        (asset, difference)
        for kind, asset, difference in world.breaks()
        if kind == "record_conflict"
    ]


def pack_of(batch):
    write_pack(file := io.BytesIO(), batch, made_by="test")
    return verify(file)


@pytest.fixture
def world(make_world):
    world = make_world()
    world.run("mirror.reference")
    return world


@pytest.mark.parametrize("file_first", [False, True])
@pytest.mark.parametrize(
    ("changes", "conflict"),
    [
        ({"amount": "37000"}, ("USD", -5000)),
        ({"amount": "37000", "Revision": 1}, ("USD", -5000)),
        ({"TradeStatus": "Canceled"}, ("USD", D("32012.80"))),
        ({"symbol": "BTC-EUR"}, ("USD", D("32012.80"))),
        ({"FeeCurrency": "EUR"}, ("USD", D("12.80"))),
        ({"TransactTime": "2026-11-01T09:00:00Z"}, ("", None)),
        ({"amount": "32000.00001"}, None),
    ],
)
def test_a_files_trade_never_counts_beside_krakens(world, changes, conflict, file_first):
    trade_id = buy(world)
    world.firm.overstate_leg("USD", by="5000")
    if file_first:
        upload_trade(world, trade_id, **changes)
        world.run("reconcile.run")
    batch = world.open_batch()
    if not file_first:
        upload_trade(world, trade_id, **changes)
    poll(world)

    assert (world.blockers(batch, "USD"), trades_from_files(batch)) == (["proof_mismatch"], [])
    assert conflicts(world) == ([conflict] if conflict else [])
    assert (
        world.account.runs.latest("id").records["trades"]["count"]
        == world.account.trades.count()
        == 1
    )
    pack = pack_of(batch)
    assert (pack.proofs["USD"], pack.unchecked) == ("mismatch", [])


def test_a_second_file_cannot_hide_the_first_and_one_person_cannot_close_it(world):
    trade_id = buy(world)
    poll(world)
    assert upload_trade(world, trade_id, "37000", Revision=1).documents[0]["conflicting"] == 1
    upload_trade(world, trade_id, "32001", Revision=2)
    poll(world)

    one = world.account.breaks.get()
    assert (one.difference, one.figures["sides"]) == (-5000, ["Kraken", "Uploaded file"])
    with pytest.raises(Conflict):
        resolve(
            actor=world.operator,
            selection=Selection(account=world.account, ids=[one.pk]),
            reason="record_only",
        )
    with pytest.raises(DatabaseError):
        execute("DELETE FROM mirror_trade")


@pytest.mark.parametrize("batched", [False, True])
def test_an_earlier_revision_is_a_conflict_only_where_it_would_decide_a_proof(world, batched):
    trade_id, executed = buy(world), timezone.now()
    if batched:
        world.firm.overstate_leg("USD", by="5000")
        world.firm.create_batch()
    world.clock.shift(30)
    world.firm.amend_trade(trade_id, price="64002")
    poll(world)  # the history has the last revision alone
    upload_trade(world, trade_id, "37000", at=executed)
    poll(world)

    assert conflicts(world) == ([("USD", -4999)] if batched else [])
    assert [world.leg(batch, "USD").proof for batch in world.account.batches.all()] == [
        "unproven",
    ] * batched


def test_a_true_amendment_from_before_the_look_back_is_read_again_and_closes_the_conflict(world):
    executed = timezone.now() - timedelta(days=10)
    trade_id = buy(world, at=executed)
    poll(world)
    world.firm.amend_trade(trade_id, price="74000")
    poll(world)
    upload_trade(world, trade_id, "37000", executed=executed, Revision=1)
    world.run("reconcile.run")
    assert conflicts(world) == [("USD", -5000)]

    poll(world)

    current = world.account.trades.get(superseded=False)
    assert (world.breaks(), current.amount, current.from_file) == ([], 37000, False)


def test_a_prime_trade_that_only_a_file_shows_is_borne_out_by_a_batch_and_then_by_the_stream(world):
    trade_id = buy(world, hidden=True)
    poll(world)
    upload_trade(world, trade_id)
    poll(world)
    assert world.breaks() == []
    poll(world, 400)
    assert world.breaks() == [("record_conflict", "USD", D("-32012.80"))]

    batch = world.open_batch()
    assert (world.breaks(), trades_from_files(batch)) == ([], [trade_id])
    world.firm.reveal_trade(trade_id)
    poll(world)
    assert (world.breaks(), trades_from_files(batch), world.leg(batch, "USD").proof) == (
        [],
        [],
        "proven",
    )


@pytest.mark.parametrize("file_first", [False, True])
@pytest.mark.parametrize(
    ("asset", "amount", "wallet", "expected"),
    [
        ("USD", "-1", "spot / main", [("USD", 249)]),
        ("USD", "-250.000000001", "earn / flexible", []),
    ],
)
def test_a_files_ledger_entry_gives_way_to_krakens(
    world,
    file_first,
    asset,
    amount,
    wallet,
    expected,
):
    world.firm.post_entry("USD", "-250", "transfer")
    real = world.firm.ledger[-1]
    if not file_first:
        poll(world)
    upload_rows(world, entry(real.id, asset, amount, refid=real.refid, wallet=wallet))
    poll(world)
    poll(world, 400)

    held = world.account.ledger_entries.get(entry_id=real.id)
    assert (held.amount, held.wallet, held.from_file, conflicts(world)) == (
        -250,
        "spot / main",
        False,
        expected,
    )
    assert ("ledger_unexplained", "USD", -250) in world.breaks()
    assert list(
        world.account.chains.filter(asset="USD").values_list("wallet", "shown_decimals"),
    ) == [("spot / main", 4)]
    with pytest.raises(DatabaseError):
        execute("UPDATE mirror_ledgerentry SET amount = 0")


@pytest.mark.parametrize("days", [0, -400, 400])
def test_rows_that_only_a_file_shows_keep_their_money_in_view(world, days):
    poll(world)
    at = timezone.now() + timedelta(days=days)
    upload_rows(world, entry("L1", "EUR", "700", type="deposit"), at=at)
    upload_rows(world, spot("T1", vol=1, cost=900), at=at)
    poll(world)
    assert conflicts(world) == []
    poll(world, 400)
    assert conflicts(world) == [("EUR", 700), ("USD", -900)]


def test_a_file_from_before_the_first_read_is_judged_once_the_feed_is_whole(world):
    upload_rows(world, spot("T1", vol=1, cost=900))
    world.run("mirror.ledger", "mirror.prime", "batches.list", "batches.follow", "reconcile.run")
    poll(world, 400)
    assert conflicts(world) == [("USD", -900)]


def test_no_break_opens_until_kraken_has_been_asked_again(world):
    poll(world)
    world.clock.shift(400)
    upload_rows(world, entry("L1", "EUR", "700", type="deposit"))
    world.clock.shift(400)
    world.account.feeds.update(complete_until=timezone.now())  # a read that began before the upload
    world.run("reconcile.run")
    assert conflicts(world) == []
    poll(world)
    assert conflicts(world) == [("EUR", 700)]


def test_history_before_the_key_raises_nothing_unless_it_explains_something_later(world):
    world.firm.post_entry("USD", "-250", "trade")
    poll(world)
    world.account.feeds.filter(source__in=["ledger", "spot_trades"]).update(
        complete_from=timezone.now() - timedelta(days=1),
    )
    long_ago = timezone.now() - timedelta(days=30)
    upload_rows(world, entry("L1", "EUR", "700", type="deposit"), at=long_ago)
    upload_rows(
        world,
        spot("T1", vol=1, cost=900),
        spot(world.firm.ledger[-1].refid, vol=0, cost=250),
        at=long_ago,
    )
    poll(world, 400)
    assert conflicts(world) == [("USD", -250)]


def test_a_refused_feed_bears_nothing_out(world):
    poll(world)
    world.account.feeds.filter(source="ledger").update(refusal="EGeneral:Permission denied")
    upload_rows(world, entry("L1", "EUR", "700", type="deposit"))
    world.clock.shift(400)
    world.run("reconcile.run")
    assert not world.account.breaks.exists()


def test_a_file_does_not_vouch_for_a_time_that_krakens_feed_has_yet_to_read(world):
    poll(world)
    world.clock.shift(60)
    trade_id = world.firm.spot_trade()
    world.run("mirror.spot_trades")
    world.clock.shift(400)
    period = timezone.now() - timedelta(days=1), timezone.now()
    empty = io.BytesIO(",".join(entry("", "", "")).encode() + b"\n")
    upload_file(
        actor=world.operator,
        account=world.account,
        file=empty,
        name="ledger.csv",
        period=period,
    )
    world.run("reconcile.run")
    assert world.account.breaks.get(subject=trade_id, kind="ledger_missing").status == "waiting"


def test_an_uploaded_debit_frees_no_funds_that_a_payment_still_needs(world):
    buy(world)
    batch = world.open_batch()
    world.firm.drop_request(SETTLE)
    world.pay(batch, "USD")
    world.clock.shift(5)
    upload_rows(world, entry("L1", "USD", "-32012.80", type="transfer"))
    world.clock.shift(5)
    world.run("mirror.balances")

    assert Readiness(world.account).reserved("USD") == D("32012.80")


def test_an_invented_batch_cannot_explain_a_stray_debit_away(world):
    world.firm.post_entry("USD", "-250", "transfer")
    poll(world)
    upload_batch(world, "B1", [], leg("USD", "-250", {world.firm.ledger[-1].refid: "250"}))
    poll(world, 400)
    assert conflicts(world) == [("USD", -250)]


@pytest.mark.parametrize("file_first", [False, True])
@pytest.mark.parametrize(
    ("usd", "named", "expected"),
    [
        (leg("ZUSD", "-32012.80"), [], []),
        (leg("USD", "-30000"), [], [("USD", D("2012.80"))]),
        (leg("USD", "-32012.80", {"R1": "250"}), [], [("USD", -250)]),
        (leg("USD", "-32012.80"), ["other"], [("", None)]),
    ],
)
def test_a_saved_batch_gives_way_to_krakens(world, file_first, usd, named, expected):
    trade_id = buy(world)
    batch_id = world.firm.create_batch()
    if not file_first:
        poll(world)
    upload_batch(world, batch_id, [trade_id, *named], usd, leg("BTC", "0.5"))
    poll(world)
    poll(world, 400)

    batch = world.account.batches.get()
    usd = world.leg(batch, "USD")
    assert (usd.amount, usd.proof, usd.transfers.count(), batch.named_count) == (
        D("32012.80"),
        "proven",
        0,
        1,
    )
    assert (conflicts(world), len(world.events("batch.created"))) == (expected, 1)
    assert pack_of(batch).proofs["USD"] == "proven"


def test_an_uploaded_listing_only_adds_pairs_that_kraken_has_dropped(world):
    buy(world)
    batch = world.open_batch()
    assets = {"USD": ("EUR", 4), "XXBT": ("XBT", 0), "OLD": ("OLD", 0)}
    upload_reply(
        world,
        {c: {"aclass": "currency", "altname": a, "decimals": d} for c, (a, d) in assets.items()},
    )
    pairs = {"BTC-USD": "XETH", "OLDUSD": "OLD", "GONEUSD": "XXBT"}
    upload_reply(
        world,
        {
            c: {"altname": c, "wsname": c, "base": base, "quote": "ZUSD"}
            for c, base in pairs.items()
        },
    )
    poll(world)

    names, precision = names_for(world.account), Precision(world.account)
    assert [names.pair(code) for code in pairs] == [("BTC", "USD"), ("OLD", "USD"), None]
    assert (precision.decimals("BTC"), precision.decimals("OLD")) == (10, 4)
    assert sorted(world.account.breaks.values_list("subject", flat=True)) == [
        "BTC-USD",
        "USD",
        "XXBT",
    ]
    assert pack_of(batch).proofs == {"BTC": "proven", "USD": "proven"}


def test_the_upgrade_sets_aside_what_a_file_had_put_in_krakens_place(world):
    buy(world)
    world.firm.overstate_leg("USD", by="5000")
    batch = world.open_batch()
    world.clock.shift(timedelta(days=1))
    poll(world)
    file = Evidence.objects.create(
        account=world.account,
        origin="saved",
        body=b"",
        received_at=timezone.now(),
    )
    world.account.coverage.create(
        evidence=file,
        source="prime_trades",
        start=file.received_at,
        end=file.received_at,
    )
    # The rows as 0.1.0 left them: a file's revision on top of Kraken's, and a file's entry in place
    # of Kraken's.
    trade = world.account.trades.get()
    world.account.trades.update(superseded=True)
    vars(trade).update(id=None, evidence_id=file.pk, revision=1, version=4, amount=D(37000))
    trade.save()
    execute("ALTER TABLE mirror_ledgerentry DISABLE TRIGGER USER")
    world.account.ledger_entries.filter(asset="USD").update(evidence=file, amount=999_999)
    execute("ALTER TABLE mirror_ledgerentry ENABLE TRIGGER USER")

    loader = MigrationExecutor(connection).loader
    for name in ("0006_from_file", "0007_kraken_outranks_files"):
        for operation in loader.get_migration("mirror", name).operations:
            if isinstance(operation, RunSQL):
                execute(operation.sql)
    assert list(world.account.trades.values_list("amount", "superseded")) == [(32000, False)]
    poll(world)

    assert sorted(conflicts(world)) == [("USD", -5000), ("USD", -1)]
    assert world.blockers(batch, "USD") == ["proof_mismatch"]
    assert not world.account.ledger_entries.filter(from_file=True).exists()
