import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from accounts.models import Account
from settlement.batches.models import Leg
from tests.api.support import refusal

BATCHES, INSTRUCTIONS = "accounts/firm/batches/", "accounts/firm/instructions/"


@pytest.fixture
def world(world):
    world.firm.prime_trade(
        "BTC-USD",
        "buy",
        quantity="0.5",
        price="64000",
        fee="12.80",
        fee_asset="USD",
    )
    return world


@pytest.fixture
def batch(world):
    return world.open_batch()


def payment(batch, **more):
    return {"kind": "settle_leg", "batch": batch.kraken_id, "asset": "USD", **more}


def legs(caller, batch):
    return {leg["asset"]: leg for leg in caller.get(f"{BATCHES}{batch}/").json()["legs"]}


def test_a_batch_shows_krakens_side_and_ours(api, batch):
    viewer = api("viewer")
    [shown] = viewer.rows(BATCHES)
    btc, usd = shown["legs"]

    assert shown == viewer.get(f"{BATCHES}{batch}/").json()
    assert (shown["id"], shown["asset_kind"], shown["confirmed"]) == (
        batch.kraken_id,
        "currency",
        True,
    )
    assert (usd["direction"], usd["can_settle"], usd["proof"], usd["blockers"]) == (
        "outgoing",
        True,
        "proven",
        [],
    )
    assert [usd[name].rstrip("0") for name in ("amount", "our_net")] == ["32012.8", "-32012.8"]
    assert btc["blockers"] == list(btc["blocker_messages"]) == ["not_outgoing"]


def test_a_removed_leg_is_left_out_and_unknown_fields_are_shown(api, batch):
    Leg.objects.filter(asset="BTC").update(status="removed")
    Leg.objects.filter(asset="USD").update(extra={"novel": "yes"})

    assert [(asset, leg["extra"]) for asset, leg in legs(api("viewer"), batch).items()] == [
        ("USD", {"novel": "yes"}),
    ]


@pytest.mark.parametrize("weak", [False, True])
def test_a_paid_leg_leads_to_its_transfer_and_its_ledger_entry(api, world, weak):
    world.firm.behave(lists_transfers=not weak)
    batch, viewer = world.open_batch(), api("viewer")
    asked = api("operator").post(INSTRUCTIONS, payment(batch))
    assert (asked.status_code, asked.json()["state"]) == (201, "awaiting_approval")
    address = f"{INSTRUCTIONS}{asked.json()['id']}/"

    approved = api("approver").post(f"{address}approve/").json()
    world.catch_up(10)
    world.catch_up(600)

    assert (approved["state"], [one["approver"] for one in approved["approvals"]]) == (
        "queued",
        ["approver"],
    )
    assert viewer.get(address).json()["state"] == "succeeded"
    leg = legs(viewer, batch)["USD"]
    [entry] = leg["ledger_entries"]
    assert (leg["status"], leg["outstanding"], entry["weak"]) == ("settled", "0", weak)
    assert [one["external_id"] for one in leg["transfers"]] == ([] if weak else [entry["refid"]])
    linked = viewer.rows("accounts/firm/ledger-entries/", batch=batch.kraken_id, asset="USD")
    assert [one["entry_id"] for one in linked] == [entry["entry_id"]]
    assert [one["id"] for one in viewer.rows(INSTRUCTIONS, batch=batch.kraken_id)] == [
        approved["id"],
    ]


def test_a_blocked_leg_names_its_blockers_until_a_reason_overrides_them(api, world):
    world.firm.overstate_leg("USD", "100")
    batch, operator = world.open_batch(), api("operator")

    reply = operator.post(INSTRUCTIONS, payment(batch))

    assert (refusal(reply), reply.json()["blockers"]) == ((409, "blocked"), ["proof_mismatch"])
    assert operator.rows(INSTRUCTIONS, kind="settle_leg") == []
    reply = operator.post(INSTRUCTIONS, payment(batch, override_reason="Agreed with the desk"))
    assert (reply.status_code, reply.json()["override_reason"]) == (201, "Agreed with the desk")
    assert refusal(operator.post(INSTRUCTIONS, payment(batch))) == (409, "subject_busy")


def test_an_observing_account_takes_no_instruction(api, make_world):
    make_world(slug="watched", mode="observe")

    reply = api("operator").post(
        "accounts/watched/instructions/",
        {"kind": "create_batch", "asset_kind": "currency"},
    )

    assert (refusal(reply), reply.json()["blockers"]) == ((409, "blocked"), ["account_observing"])


def test_a_bad_request_names_its_cause(api, batch):
    operator = api("operator")
    for body, code, word in [
        ({}, "invalid", "kind"),
        ({"kind": ["settle_leg"]}, "invalid", "kind"),
        ({"kind": "create_batch", "asset_kind": "bonds"}, "invalid", "asset_kind"),
        (payment(batch, amount="1"), "invalid", "amount"),
        (payment(batch, asset="DOGE"), "unknown_leg", "DOGE"),
        (payment(batch) | {"batch": "nothing"}, "unknown_batch", "nothing"),
    ]:
        reply = operator.post(INSTRUCTIONS, body)
        assert refusal(reply) == (400, code)
        assert word in reply.json()["message"]


def test_the_requester_may_cancel_but_not_decide(api, batch):
    admin = api("admin")
    address = f"{INSTRUCTIONS}{admin.post(INSTRUCTIONS, payment(batch)).json()['id']}/"

    assert (
        refusal(admin.post(f"{address}approve/"))
        == refusal(admin.post(f"{address}reject/"))
        == (403, "own_request")
    )
    assert admin.post(f"{address}cancel/").json()["state"] == "cancelled"
    assert refusal(api("approver").post(f"{address}approve/")) == (409, "wrong_state")


def test_a_rejection_keeps_its_reason(api, world, batch):
    reply = api("approver").post(
        f"{INSTRUCTIONS}{world.request(batch, 'USD').pk}/reject/",
        {"reason": "Not today"},
    )

    assert (reply.json()["state"], reply.json()["detail"]) == ("rejected", "Not today")


@pytest.mark.parametrize("key", [None, "k"])
def test_approving_figures_that_moved_leaves_the_instruction_void(api, world, batch, key):
    address, approver = f"{INSTRUCTIONS}{world.request(batch, 'USD').pk}/", api("approver")
    Leg.objects.filter(asset="USD").update(amount=1)

    assert refusal(approver.post(f"{address}approve/", key=key)) == (409, "figures_moved")
    assert approver.get(address).json()["state"] == "void"


def test_records_are_not_found_under_another_account(api, world, batch):
    Account.objects.create(slug="other", name="Other")
    instruction, admin = world.request(batch, "USD"), api("admin")

    assert admin.get(f"accounts/other/batches/{batch}/").status_code == 404
    assert admin.post(f"accounts/other/instructions/{instruction.pk}/approve/").status_code == 404
    for name in ("batches", "instructions", "trades", "ledger-entries", "balances"):
        assert admin.rows(f"accounts/firm/{name}/")
        assert admin.rows(f"accounts/other/{name}/") == []


def test_batches_filter_by_status_and_by_trade(api, world):
    past = world.firm.add_history(days=2, trades_per_day=2)
    batch, viewer = world.open_batch(), api("viewer")
    trade_id = batch.named_trades.first().trade_id

    assert [one["id"] for one in viewer.rows(BATCHES, status="completed", limit=1)] == past[::-1]
    assert [one["id"] for one in viewer.rows(BATCHES, trade_id=trade_id)] == [batch.kraken_id]
    assert refusal(viewer.get(BATCHES, status="complete")) == (400, "invalid")


def test_more_rows_take_no_more_queries(api, world):
    world.firm.add_history(days=3, trades_per_day=2)
    batch, viewer = world.open_batch(), api("viewer")
    for _ in range(3):
        instruction = world.approved(batch, "USD")
        api("operator").post(f"{INSTRUCTIONS}{instruction.pk}/cancel/")

    def queries(name, limit):
        with CaptureQueriesContext(connection) as made:
            assert len(viewer.get(f"accounts/firm/{name}/", limit=limit).json()["results"]) >= min(
                limit,
                2,
            )
        assert not [query for query in made if "COUNT(" in query["sql"] or "OFFSET" in query["sql"]]
        return len(made)

    for name in (
        "batches",
        "instructions",
        "trades",
        "ledger-entries",
        "balances",
        "feeds",
        "jobs",
    ):
        assert queries(name, 100) == queries(name, 1), name
