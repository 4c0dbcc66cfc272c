from decimal import Decimal

from tests.api.support import Caller, refusal
from tests.funding.desk import add_subaccount, read

FIRM = "accounts/firm/"


def test_a_shortfall_is_seen_and_covered_through_the_api(world):
    admin, operator, viewer = Caller("admin"), Caller("operator"), Caller("viewer")
    sub = add_subaccount(world, {"USD": "5000"})
    assert admin.client.delete(f"/api/v1/{FIRM}subaccounts/{sub.link.pk}/").status_code == 204
    assert (
        admin.post(FIRM + "subaccounts/", {"name": "desk", "connected": "sub"}).status_code == 201
    )
    assert [row["kraken_id"] for row in viewer.rows(FIRM + "subaccounts/")] == [sub.firm.iiban]
    world.firm.prime_trade("BTC-USD", "buy", "1", "11000")
    read(world)

    usd = viewer.get(FIRM + "funding/").json()["assets"][0]
    assert (usd["asset"], Decimal(usd["shortfall"])) == ("USD", 1000)
    plan = operator.post(FIRM + "cover-plans/", {"asset": "USD"}, key="plan").json()
    assert plan["steps"][0]["summary"] == "Move 1000.0000 USD from subaccount desk"
    asked = operator.post(f"{FIRM}cover-plans/{plan['id']}/steps/1/request/", key="step").json()
    assert asked["state"] == "awaiting_approval"
    assert (
        viewer.get(f"{FIRM}cover-plans/{plan['id']}/").json()["steps"][0]["instruction"]
        == asked["id"]
    )

    world.clock.shift(1)
    batch_id = world.firm.create_batch()
    read(world)
    compared = viewer.get(f"{FIRM}batches/{batch_id}/forecast/").json()["assets"]
    assert [(row["asset"], Decimal(row["difference"])) for row in compared] == [
        ("BTC", 0),
        ("USD", 0),
    ]


def test_a_transfer_cannot_name_a_destination(world):
    operator, body = (
        Caller("operator"),
        {"kind": "wallet_transfer", "asset": "USD", "amount": "10.5"},
    )
    assert refusal(operator.post(FIRM + "transfers/", body | {"to": "elsewhere"}))[0] == 400
    assert (
        operator.post(FIRM + "transfers/", body).json()["summary"]
        == "Move 10.5 USD from Spot to the Futures wallet"
    )
