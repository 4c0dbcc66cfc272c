import pytest
from django.urls import reverse

from accounts.models import Credential
from kraken_gateway.endpoints import ENDPOINTS
from kraken_gateway.signing import ApiKey
from settlement.account_check.report import check_account
from settlement.mirror.accounts import change_account

MIRRORING = ("mirror.reference", "mirror.prime", "mirror.ledger", "batches.list", "batches.follow")


def check(world):
    return {
        verdict.name: verdict
        for verdict in check_account(actor=world.operator, account=world.account)
    }


def with_history(make_world, **behaviour):
    world = make_world(balances={"USD": "1000000", "ETH": "10"}, **behaviour)
    for day in range(4):
        world.firm.prime_trade(
            "BTC-USD",
            "buy",
            quantity=f"0.1234567{day + 1}",
            price="64000.7",
            fee="3.17",
        )
        world.firm.prime_trade(
            "ETH-USD",
            "sell",
            quantity="1.5",
            price="2500.33",
            quote_sized=day == 3,
        )
        world.firm.complete(world.firm.create_batch())
        world.clock.shift(86400)
    world.set_controls(terms={"quote_sized_side": "base"})
    world.run(*MIRRORING)
    return world


def test_all_holds_on_a_kraken_that_behaves_as_assumed(make_world):
    world = with_history(make_world)

    verdicts = check(world)

    assert {name for name, verdict in verdicts.items() if verdict.status != "ok"} == {"withdraw"}
    assert verdicts["fees_netted"].message == "Fees are netted into legs: true on 4 of 4."
    assert not [
        call
        for call in world.firm.calls
        if call.endpoint in ENDPOINTS and ENDPOINTS[call.endpoint].writes
    ]


@pytest.mark.parametrize(
    ("behaviour", "changes"),
    [
        ({"fees_netted": False}, {"fees_netted": {"fees_netted": False}}),
        (
            {"transfer_id_is_refid": False},
            {"transfer_id_is_refid": {"transfer_id_is_refid": False}},
        ),
        ({"side_applies_to_quote": True}, {"quote_sized_side": {"quote_sized_side": "quote"}}),
        ({"leg_decimals": 4}, {"leg_rounding": {"leg_decimals": {"BTC": 4}}}),
        (
            {"leg_decimals": 4, "truncates_legs": True, "fees_netted": False},
            {
                "leg_rounding": {"leg_decimals": {"BTC": 4}, "leg_tolerance_units": "1"},
                "fees_netted": {"fees_netted": False},
            },
        ),
    ],
)
def test_it_names_the_setting_where_kraken_behaves_the_other_way(make_world, behaviour, changes):
    world = with_history(make_world, **behaviour)

    failed = {
        name: verdict.change for name, verdict in check(world).items() if verdict.status == "failed"
    }
    assert failed == changes

    terms = {name: value for change in changes.values() for name, value in change.items()}
    world.set_controls(terms=terms)
    world.wait(400)
    assert not [verdict for verdict in check(world).values() if verdict.status == "failed"]
    assert world.breaks() == []


def test_trade_ids_of_another_kind_are_reported(make_world):
    verdicts = check(with_history(make_world, trade_ids_are_stream_ids=False))

    assert (verdicts["trade_ids"].status, verdicts["fees_netted"].status) == ("failed", "untested")
    assert "true on 0 of 4" in verdicts["trade_ids"].message


def test_one_overstated_leg_is_not_blamed_on_a_setting(make_world):
    world = with_history(make_world)
    world.firm.prime_trade()
    world.firm.overstate_leg("USD", by="250")
    world.firm.create_batch()
    world.clock.shift(5)
    world.run(*MIRRORING)

    verdict = check(world)["leg_rounding"]
    assert (verdict.status, verdict.change) == ("warning", {})


@pytest.mark.parametrize(("batches", "excess"), [(1, "0.5"), (2, "0.1")])
def test_a_leg_overstated_by_a_round_amount_is_not_taken_for_rounding(world, batches, excess):
    for _ in range(batches):
        world.firm.prime_trade("BTC-USD", "sell", quantity="0.5", price="64000")
        world.firm.overstate_leg("BTC", by=excess)
        world.firm.complete(world.firm.create_batch())
        world.clock.shift(60)
    world.run(*MIRRORING)

    verdict = check(world)["leg_rounding"]
    assert (verdict.status, verdict.change) == ("failed", {})


def test_a_lost_encryption_key_fails_the_check_and_is_named(world):
    Credential.objects.update(sealed="under a lost key")

    verdict = check(world)["rest_key"]

    assert verdict.status == "failed"
    assert "PRIMERECON_ENCRYPTION_KEYS" in verdict.message


def test_missing_permissions_and_a_bad_stream_key_are_named(world):
    key = world.firm.add_key({"query-funds", "query-open-trades", "query-closed-trades"})
    change_account(actor=world.admin, account=world.account, credentials={"rest": ApiKey(**key)})
    world.firm.revoke_key(world.firm.credentials["prime_ws"])

    verdicts = check(world)

    assert verdicts["permissions"].message == "The key lacks modify-trades, query-ledger."
    assert (verdicts["export"].status, verdicts["stream_key"].status) == ("warning", "failed")


@pytest.mark.parametrize(("mode", "status"), [("live", "failed"), ("observe", "warning")])
def test_a_nonce_window_is_unfit_for_paying(make_world, mode, status):
    verdicts = check(make_world(mode=mode, stated_nonce_window=5000))
    assert verdicts["nonce_window"].status == verdicts["transfer_nonce_window"].status == status


def test_a_rejected_key_is_tried_once(world):
    world.firm.revoke_key(world.firm.credentials["rest"])

    verdicts = check(world)

    assert (verdicts["rest_key"].status, verdicts["paused"].status) == ("failed", "failed")
    assert [call.error for call in world.firm.calls if call.error] == ["EAPI:Invalid key"]


@pytest.mark.parametrize(("mode", "status"), [("live", "failed"), ("observe", "warning")])
def test_a_key_without_prime_ops_cannot_settle(make_world, mode, status):
    world = make_world(mode=mode)
    key = ApiKey(**world.firm.add_key(prime_ops=False))
    change_account(actor=world.admin, account=world.account, credentials={"rest": key})

    assert check(world)["prime_ops"].status == status


def test_a_stream_that_opens_but_refuses_trades_fails(make_world):
    verdicts = check(make_world(refuses_trade_stream=True))

    assert (verdicts["stream_key"].status, verdicts["trade_stream"].status) == ("ok", "failed")


def test_keys_that_could_only_be_compared_are_warnings(make_world):
    verdicts = check(make_world(gives_account_id=False, lists_stream_key=False))

    assert [verdicts[f"{purpose}_identity"].status for purpose in Credential.Purpose.values] == [
        "warning",
    ] * 4


def test_a_revoked_further_key_fails_by_name(world):
    for purpose in ("transfer", "futures"):
        world.firm.revoke_key(world.firm.credentials[purpose])

    failed = {name for name, verdict in check(world).items() if verdict.status == "failed"}

    assert failed == {"transfer_identity", "futures_identity"}


def test_the_summary_leaves_out_no_warning_and_nothing_untested(world, client):
    client.force_login(world.admin.user)
    summary = "Nothing failed. 1 warning needs a look. "
    assert "has not been run" in client.get(reverse("go_live", args=["firm"])).text

    checked = client.post(reverse("check_account", args=["firm"])).text
    going_live = client.get(reverse("go_live", args=["firm"])).text

    for page in (checked, going_live):
        assert all(
            words in page for words in (summary, "could not be tested yet", "may withdraw funds")
        )
        assert "notice good" not in page
