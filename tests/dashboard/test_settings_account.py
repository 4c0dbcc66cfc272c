from datetime import time

from django.urls import reverse
from django.utils import timezone

from accounts.models import Account
from settlement.jobs.models import Job
from settlement.mirror.key_pauses import pause
from settlement.mirror.models import Backfill
from settlement.reports.account_codes import Chart
from tests.dashboard.settings_support import filled, new_account, submit
from tests.dashboard.support import hidden, text, url
from tests.world import person


def test_from_one_pasted_key_to_a_live_account(world, visit):
    rest = world.sandbox.add_firm("desk", "pro", balances={"USD": "10"}).credentials["rest"]
    client = visit(world.admin)
    given = {
        "name": "Desk",
        "slug": "desk",
        "tier": "pro",
        "key": rest["key"],
        "private_key": rest["secret"],
    }

    connected = submit(client, reverse("connect_account"), **given, mode="live")
    world.account = account = Account.objects.get(slug="desk")
    assert (account.mode, account.key("rest").secret) == ("observe", rest["secret"])
    assert "Make the stream key for me" not in text(connected)

    Backfill.objects.create(
        feed=account.feeds.get(source="ledger"),
        state="loading",
        until=account.created_at,
        rows=1200,
    )
    assert "Backfill: loading, 1,200 rows" in text(client.get(url("connection", slug="desk")))
    checked = text(client.post(url("check_account", slug="desk")))
    assert "Passed Kraken accepts the REST key." in checked
    assert "Failed There is no Prime stream key" in checked

    assert submit(client, url("go_live", slug="desk")).status_code == 400
    assert "Desk is live." in text(submit(client, url("go_live", slug="desk"), understood="on"))
    client.post(url("make_stream_key", slug="desk"))
    world.run("instructions.run", "instructions.run")
    assert "One is held" in text(client.get(url("connection", slug="desk")))
    assert "primerecon-desk" in text(client.get(url("api_users", slug="desk")))


def test_the_check_offers_the_term_that_fits(make_world, visit):
    world = make_world()
    world.set_controls(terms={"fees_netted": False})
    world.firm.prime_trade(
        "BTC-USD",
        "buy",
        quantity="0.5",
        price="64000",
        fee="12.80",
        fee_asset="USD",
    )
    world.open_batch()
    client = visit(world.admin)

    [change] = hidden(client.post(url("check_account")), "change")
    client.post(url("apply_terms"), {"change": change})

    proposal = world.account.controls.get(state="proposed")
    assert proposal.terms["fees_netted"]
    assert "suggestion is damaged" in text(
        client.post(url("apply_terms"), {"change": "[1]"}, follow=True),
    )


def test_a_refused_key_is_not_sent_back_and_a_good_one_ends_a_pause(db, visit):
    pause(account := new_account(), "Kraken rejected the key.")
    client, keys = visit(person("admin")), {"key": "public-half", "private_key": "private-half!"}

    for address, more in [
        (url("replace_key", "rest"), {}),
        (reverse("connect_account"), {"name": "B", "slug": "b"}),
    ]:
        refused = submit(client, address, **keys, **more)
        assert "not base64" in text(refused)
        assert b"-half" not in refused.content
    assert Account.objects.count() == 1

    stored = submit(client, url("replace_key", "rest"), key="public-half", private_key="c2VjcmV0")
    account.refresh_from_db()
    assert (account.paused_reason, account.key("rest").secret) == ("", "c2VjcmV0")
    assert b"c2VjcmV0" not in stored.content


def test_editing_resuming_and_observing(db, visit):
    account, client = new_account(), visit(person("admin"))
    submit(
        client,
        url("edit_account"),
        name="Main desk",
        tier="pro",
        reporting_currency="EUR",
        mode="live",
    )
    account.refresh_from_db()
    assert (account.name, account.tier, account.reporting_currency, account.mode) == (
        "Main desk",
        "pro",
        "EUR",
        "observe",
    )

    Account.objects.update(mode="live", paused_reason="Locked out.")
    client.post(url("resume_account"))
    client.post(url("observe"))
    assert Account.objects.values_list("mode", "paused_reason").get() == ("observe", "")


def test_an_operator_halts_from_any_page_and_an_approver_resumes(db, visit):
    new_account()
    operator = visit(person("operator"))
    for address in ("/", url("trades"), url("schedules")):
        assert url("halt") in operator.get(address).content.decode()
    assert "Halt" not in text(visit(person("viewer")).get(url("trades")))

    assert "Say why" in text(operator.post(url("halt"), {"reason": " "}, follow=True))
    halted = text(operator.post(url("halt"), {"reason": "A key leaked"}, follow=True))
    assert "Writes are halted for firm. A key leaked" in halted
    assert "Resume writes" not in halted

    visit(person("approver")).post(url("lift_halt"))
    assert Account.objects.get().halted_reason == ""


def test_a_schedule_shows_its_next_cut_offs_and_survives_being_saved_again(db, clock, visit):
    account, client, address = (
        new_account(),
        visit(person("admin")),
        url("edit_schedule", "currency"),
    )
    assert "Enter a valid time" in text(submit(client, address, cut_offs="25:00"))

    page = text(
        submit(
            client,
            address,
            cut_offs="16:00, 11:30",
            time_zone="America/New_York",
            closed_days="2026-12-02",
        ),
    )

    assert "Tue 11:30 EST1 Dec 2026, 16:30:00 UTC" in page
    assert "Thu 11:30 EST" in page
    before = account.schedules.values().get()
    assert (before["cut_offs"], before["weekdays"]) == ([time(11, 30), time(16)], [1, 2, 3, 4, 5])
    assert "Saved." in text(submit(client, address))
    assert account.schedules.values().get() == before


def test_journal_codes_are_set_for_all_assets_and_for_one(db, visit):
    account, client = new_account(), visit(person("admin"))
    row = {"assets-0-asset": "BTC", "assets-0-role": "wallet"}
    assert "empty the whole row" in text(submit(client, url("account_codes"), **row))

    saved = submit(client, url("account_codes"), fees="6200", **row, **{"assets-0-code": "1150"})

    chart = Chart(account)
    assert [
        chart.code("fees", "USD"),
        chart.code("wallet", "BTC"),
        chart.code("wallet", "USD"),
    ] == [
        "6200",
        "1150",
        "1100",
    ]
    assert filled(saved)["assets-0-code"] == "1150"


def test_jobs_show_failures_and_lateness(db, clock, visit):
    new_account().jobs.filter(kind="mirror.ledger").update(failures=3, error="Timeout: no answer")
    client = visit(person("viewer"))
    page = text(client.get(url("jobs")))
    assert "mirror.ledger Timeout: no answer Failing3 failures" in page
    assert "Late" not in page
    Job.objects.filter(kind="mirror.prime").update(started_at=timezone.now())
    clock.shift(301)
    page = text(client.get(url("jobs")))
    assert "mirror.balances Late" in page
    assert "mirror.prime Listening — Started 5 min ago" in page
