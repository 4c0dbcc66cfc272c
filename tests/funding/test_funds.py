"""What counts as funds: cash, tokenized and automatically earning holdings, but never credit or
staked ones.
"""

import json
from decimal import Decimal
from importlib import import_module

import pytest
from django.apps import apps
from django.utils import timezone

from kraken_gateway.records import MAIN_WALLET
from settlement.funding.funds import funds_of
from settlement.funding.sources import account_offers, earn_offers
from settlement.mirror.models import Balance, Evidence
from tests.api.support import Caller
from tests.funding.desk import (
    add_subaccount,
    breaks_in_the_end,
    line,
    look,
    read,
    refused,
    requester,
    send,
    set_policy,
)


def owing(make_world, balances, **behaviour):
    """A firm that owes 32,000 USD."""
    world = make_world(balances=balances, **behaviour)
    world.firm.prime_trade("BTC-USD", "buy", quantity="0.5", price="64000")
    return world


@pytest.mark.parametrize(
    ("balances", "credit_used", "cash"),
    [
        ({"USD": "1000.50"}, "0", "1000.50"),
        ({"USD": "40000"}, "10000", "30000"),
        (
            {"USD": "100"} | {f"USD.{suffix}": "50000" for suffix in ("S", "M", "B", "HOLD")},
            "0",
            "100",
        ),
    ],
    ids=["undrawn credit", "drawn credit", "staked and held"],
)
def test_only_cash_pays_a_leg(make_world, balances, credit_used, cash):
    world = owing(make_world, balances)
    world.firm.grant_credit("USD", "500000", used=credit_used)
    batch = world.open_batch()
    world.run("funding.forecast")

    assert world.blockers(batch, "USD") == ["insufficient_funds"]
    assert (line(world, "USD").shortfall, len(world.events("leg.shortfall"))) == (
        32000 - Decimal(cash),
        1,
    )
    viewer = Caller("viewer")
    [listed] = viewer.rows("accounts/firm/balances/", asset="USD")
    for shown in (listed, viewer.get("accounts/firm/funding/").json()["assets"][0]):
        figures = [Decimal(shown[name]) for name in ("available", "credit", "credit_used")]
        assert figures == [Decimal(cash), 500000, Decimal(credit_used)]


def test_a_change_in_the_credit_line_alone_is_mirrored_and_shown(make_world, client):
    world = make_world(balances={"USD": "5"})
    for limit in (1000, 7000):
        world.firm.grant_credit("EUR", limit)
        read(world)
        assert (line(world, "EUR").available, line(world, "EUR").credit) == (0, limit)

    client.force_login(world.operator.user)
    assert "Spot credit line" in client.get("/a/firm/funding/").content.decode()


def test_a_tokenized_holding_pays_its_leg_and_agrees_with_the_ledger(make_world):
    world = make_world(balances={"USD": "10", "AAPLx": "500"})
    world.firm.prime_trade("AAPLx-USD", "sell", quantity="100", price="230")
    batch = world.open_batch("tokenized_equity")
    assert (line(world, "AAPLx").shortfall, line(world, "AAPLx").spare) == (0, 400)

    assert world.pay(batch, "AAPLx").state == "succeeded"
    assert (breaks_in_the_end(world), funds_of(world.account).free("AAPLx")) == ([], 400)


@pytest.mark.parametrize("lists_transfers", [True, False])
@pytest.mark.parametrize(
    ("earning", "booked"),
    [("50000", True), ("40000", True), ("40000", False)],
)
def test_an_earning_balance_pays_a_leg_and_opens_no_break(
    make_world,
    earning,
    booked,
    lists_transfers,
):
    world = owing(make_world, {"USD": "50000"}, lists_transfers=lists_transfers)
    world.firm.auto_earn("USD", earning, booked=booked)
    batch = world.open_batch()

    assert world.pay(batch, "USD").state == "succeeded"
    assert (breaks_in_the_end(world), funds_of(world.account).free("USD")) == ([], 18000)
    assert sum(link.entry.amount for link in world.leg(batch, "USD").entry_links.all()) == -32000


def test_a_debit_split_over_two_balances_excuses_no_later_debit_of_its_amount(make_world):
    world = owing(make_world, {"USD": "200000"})
    world.firm.auto_earn("USD", "190000")
    world.pay(world.open_batch(), "USD")
    world.catch_up(10)
    world.firm.prime_trade("BTC-USD", "buy", quantity="0.5", price="64000")
    batch = world.open_batch()
    assert world.blockers(batch, "USD") == []

    world.firm.post_entry("USD", "-32000", "transfer")
    world.catch_up(1)

    assert world.blockers(batch, "USD") == ["possibly_paid"]


@pytest.mark.parametrize(
    ("name", "asset"),
    [("AAPLx", "AAPLx"), ("USD.F", "USD"), ("USD", "USD"), ("BTC.F", "BTC")],
    ids=str,
)
def test_a_real_difference_shows_under_any_name(make_world, name, asset):
    world = make_world(balances={"USD": "1000", "AAPLx": "500", "BTC": "1"})
    world.firm.auto_earn("USD", "600")
    world.run("mirror.reference")
    assert breaks_in_the_end(world) == []

    world.firm.delay_ledger(10**6)
    world.firm.post_entry(name, "7")

    assert breaks_in_the_end(world) == [("balance_mismatch", asset, 7)]


@pytest.mark.parametrize(
    ("credited", "unexplained"),
    [("600", []), ("590", [("ledger_unexplained", "USD", -10)])],
)
def test_a_move_to_the_earning_balance_needs_no_explanation_unless_it_loses_money(
    make_world,
    credited,
    unexplained,
):
    world = make_world(balances={"USD": "1000"})
    world.run("mirror.reference")
    world.firm.post_entry("USD", "-600", "transfer", refid="MOVE")
    world.firm.post_entry("USD.F", credited, "transfer", refid="MOVE")

    assert breaks_in_the_end(world) == unexplained


def test_a_cover_counts_an_earning_balance_once_and_a_subaccounts_holdings_too(make_world):
    world = make_world(balances={"USD": "1000"})
    world.firm.auto_earn("USD", "600")
    read(world)
    add_subaccount(world, {"USD": "5", "USD.F": "70", "USD.S": "900", "AAPLx": "3"})

    [earn] = earn_offers(world.account, "USD")
    offered = [
        account_offers(world.admin, world.account, asset)[0].available for asset in ("USD", "AAPLx")
    ]

    assert (line(world, "USD").available, earn.available, offered) == (1000, 0, [75, 3])
    assert "already counted" in earn.obstacle


@pytest.mark.parametrize("earning", ["1500", "1200"])
def test_a_transfer_may_spend_an_earning_balance_but_no_credit_and_is_read_back(
    make_world,
    earning,
):
    world = make_world(balances={"USD": "1500"})
    world.firm.grant_credit("USD", "90000")
    world.firm.auto_earn("USD", earning)
    set_policy(world)
    read(world)
    request = requester(world, "wallet_transfer")
    with refused("insufficient_funds"):
        request("1501")

    world.firm.lose_reply("WalletTransfer")
    transfer = send(world, request("1000"))

    assert look(world, transfer) == ("succeeded", "read_back")
    assert breaks_in_the_end(world) == []


def test_a_lost_transfer_is_not_called_failed_when_only_the_earning_balance_has_moved(make_world):
    world = make_world(balances={"USD": "1500"})
    world.firm.auto_earn("USD", "1500")
    set_policy(world)
    read(world)
    transfer = requester(world, "wallet_transfer")("1000")
    world.firm.lose_reply("WalletTransfer")
    world.firm.delay_ledger(10**6)
    send(world, transfer)

    states = [look(world, transfer, seconds)[0] for seconds in (2, 70, 70)]

    assert (states, "has moved by -1000" in transfer.detail) == (["unknown"] * 3, True)


@pytest.mark.parametrize(("uploaded", "cash"), [(False, "880.5"), (True, "1000.5")])
def test_the_upgrade_takes_credit_out_of_stored_balances(make_world, uploaded, cash):
    account, now = make_world().account, timezone.now()
    figures = {"balance": "1000.5", "credit": "50000", "credit_used": "20", "hold_trade": "100"}
    body = (
        b""
        if uploaded
        else json.dumps(
            {"error": [], "result": {"ZUSD": figures, "XXBT": {"balance": "1"}}},
        ).encode()
    )
    evidence = Evidence.objects.create(
        account=account,
        origin="BalanceEx",
        sha256="",
        body=body,
        received_at=now,
    )
    stored = {"account": account, "evidence": evidence, "wallet": MAIN_WALLET, "seen_at": now}
    Balance.objects.create(
        **stored,
        raw_asset="ZUSD",
        asset="USD",
        balance="1000.5",
        available="50880.5",
    )
    Balance.objects.create(**stored, raw_asset="XXBT", asset="BTC", balance="1", available="1")

    import_module("settlement.mirror.migrations.0008_balance_credit").set_credit_apart(apps, None)

    assert (funds_of(account).available, Balance.objects.count()) == (
        {"USD": Decimal(cash), "BTC": 1},
        3,
    )
