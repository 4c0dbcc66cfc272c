from datetime import time, timedelta

from django.utils import timezone

from settlement.instructions.controls import change_controls
from settlement.instructions.halts import halt
from settlement.instructions.schedules import set_schedule
from settlement.reconcile.breaks.workflow import Selection, request_write_off
from tests.dashboard.settings_support import new_account
from tests.dashboard.support import text, url
from tests.funding.desk import read
from tests.imports.support import Desk, row, trade
from tests.world import person


def test_a_first_run_says_what_to_do(db, visit):
    assert "Connect a Kraken account" in text(visit(person("admin")).get("/"))
    assert "Ask an admin" in text(visit(person("viewer")).get("/"))


def test_all_is_well_only_while_every_feed_is_fresh(world, visit):
    client = visit(world.operator)
    assert "Ledger Not read" in text(client.get("/"))
    world.sync()
    world.sync()
    assert "All is well" in text(client.get("/"))

    world.clock.shift(301)
    world.account.feeds.filter(source="deposits").update(refusal="Permission denied")
    page = text(client.get("/"))
    assert "All is well" not in page
    assert "Ledger 5 min ago Stale" in page
    assert "DepositsPermission denied 5 min ago Refused" in page


def test_all_is_not_well_while_the_checks_or_the_payments_stand_still(db, visit):
    account, client = new_account(), visit(person("viewer"))
    checks, payments = (
        account.jobs.filter(kind=kind) for kind in ("reconcile.run", "instructions.run")
    )
    checks.update(failures=1)
    assert "All is well" in text(client.get("/"))

    checks.update(failures=3)
    payments.update(due_at=timezone.now() - timedelta(minutes=6))

    page = text(client.get("/"))
    assert "All is well" not in page
    assert (
        "Payments behind Instructions may not be sent or followed."
        " Their job has been due for over 5 min"
    ) in page
    for address in ("/", url("break_overview"), url("breaks")):
        assert "Breaks may be missing or out of date. Their job keeps failing." in text(
            client.get(address),
        ), address


def test_a_cut_off_with_no_batch_is_listed_until_one_is_made_but_a_quiet_day_is_not(
    make_world,
    visit,
):
    def page_after(**time_passed):
        world.clock.shift(timedelta(**time_passed))
        world.run("mirror.reference", "instructions.schedule", "instructions.run", "batches.list")
        return text(visit(world.operator).get("/"))

    world = make_world()
    set_schedule(
        actor=world.admin,
        account=world.account,
        asset_kind="currency",
        cut_offs=[time(10)],
        time_zone="UTC",
    )
    assert "has no batch" not in page_after(minutes=61)
    assert world.account.instructions.get().code == "no_trades"

    assert (
        "cut-off of 2026-12-02 10:00 UTC has no batch. The service was not running."
        in page_after(hours=26)
    )

    world.firm.prime_trade()
    world.firm.create_batch()
    assert "has no batch" not in page_after(minutes=1)


def test_shortfalls_approvals_and_breaks_are_listed(make_world, visit):
    world = make_world(balances={"USD": "1000", "ETH": "5"})
    world.firm.prime_trade("BTC-USD", "buy", quantity="1", price="64000")
    world.firm.prime_trade("ETH-USD", "sell", quantity="1", price="3000")
    world.firm.overstate_leg("BTC", by="0.1")
    world.request(world.open_batch(), "ETH")

    page = text(visit(world.approver).get("/"))

    assert "Awaiting approval1 Unknown outcomes0 Shortfalls1 Open breaks1" in page
    assert "USD short" in page
    assert "Approve Pay 1" in page
    assert "Leg differs from trades" in page
    assert "Waiting for approval to pay ETH. USD cannot be paid yet." in page


def test_an_account_without_a_stream_key_raises_no_alarm(world, visit):
    world.account.credentials.filter(purpose="prime_ws").delete()
    world.sync()
    world.sync()

    page = text(visit(world.operator).get("/"))

    assert "Prime trades No key" in page
    assert "All is well" in page


def test_the_next_cut_off_and_a_halt_are_shown(world, visit):
    world.account.schedules.create(
        asset_kind="currency",
        cut_offs=[time(11, 30)],
        time_zone="UTC",
        weekdays=[2],
        handled_until=timezone.now(),
    )
    halt(actor=world.operator, account=world.account, reason="Checking key 1000.1")

    page = text(visit(world.operator).get("/"))

    assert "11:30:00 UTCin 2 h 29 min" in page
    assert "Writes are halted for firm. Checking key 1000.1" in page
    assert "Halted Writes are halted: Checking key 1000.1" in page


def test_serious_breaks_come_first_and_only_they_spoil_the_day(db, visit):
    account, client, now = new_account(), visit(person("operator")), timezone.now()

    def add(name, severity):
        account.breaks.create(
            key=name, summary=name, severity=severity, kind="overdue", status="open", present=True,
            refs=[], figures={}, occurred_at=now, ripe_at=now, opened_at=now,
        )  # fmt: skip

    add("A cent apart", "low")
    page = text(client.get("/"))
    assert "All is well" in page
    assert "A cent apart" in page

    add("Not valued yet", "")
    assert "All is well" not in text(client.get("/"))

    add("A million apart", "critical")
    for number in range(6):
        add(f"Newer {number}", "medium")
    page = text(client.get("/"))
    assert page.index("A million apart") < page.index("Not valued yet") < page.index("Newer 5")


def test_proposals_and_write_offs_ask_only_those_who_may_decide(world, visit):
    world.firm.overstate_leg("USD", by="5")
    world.firm.overstate_leg("ETH", by="1")
    world.open_batch()
    selection = Selection(
        account=world.account,
        ids=list(world.account.breaks.values_list("pk", flat=True)),
    )
    assert request_write_off(actor=world.admin, selection=selection, text="Agreed") == 2
    change_controls(actor=world.admin, account=world.account, policy={"approval_minutes": 300})

    own, other = (text(visit(actor).get("/")) for actor in (world.admin, person("second", "admin")))

    assert "Awaiting approval2" in own
    assert "Approvals 2" in own
    assert "With admins Looser controls" in own
    assert "With approvers A write-off" in own
    assert (
        "Approve Looser controls await a second admin."
        " Approval lifetime (minutes) rises from 240 to 300."
    ) in other
    assert other.count("Approve A write-off of several breaks, asked for by admin.") == 1
    assert (
        f'"{url("breaks")}?status=write_off"'
        in visit(world.approver).get("/approvals/").content.decode()
    )


def test_write_offs_beyond_those_listed_are_counted_and_told_of(db, visit):
    desk = Desk()
    desk.trades(*(trade(f"T{n}", time=n) for n in range(12)))
    desk.book(row("B0", trade_id="T0"))
    desk.breaks()
    for one in desk.account.breaks.all():
        request_write_off(
            actor=desk.operator,
            selection=Selection(account=desk.account, ids=[one.pk]),
            text=str(one),
        )

    page = text(visit(person("approver")).get("/"))

    assert "Awaiting approval11" in page
    assert page.count("A write-off, asked for by operator.") == 10
    assert "More write-offs await a decision." in page


def test_a_projected_shortfall_is_listed_once_it_has_lasted(make_world, visit):
    world = make_world(balances={"USD": "1000"})
    world.firm.prime_trade("BTC-USD", "buy", quantity="1", price="64000")
    world.run("mirror.reference")
    read(world)
    client = visit(world.operator)
    assert "Shortfall ahead" not in text(client.get("/"))

    world.clock.shift(31)
    read(world)

    page = text(client.get("/"))
    assert "63,000.00 USD short" in page
    assert "Shortfalls1" in page
