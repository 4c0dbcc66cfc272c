import pytest

from kraken_gateway.names import Names, spellings
from kraken_gateway.records import Asset
from kraken_gateway.replies import loads, parse_assets, parse_pairs


@pytest.mark.parametrize(
    ("code", "common"),
    [
        ("XXBT", "BTC"),
        ("XBT", "BTC"),
        ("XXDG", "DOGE"),
        ("ZUSD", "USD"),
        ("XBT.F", "BTC.F"),
        ("ZEUR.HOLD", "EUR.HOLD"),
    ],
)
def test_legacy_codes_get_their_common_names(code, common):
    assert Names().asset(code) == common


@pytest.mark.parametrize(
    "code",
    ["XTZ", "ZEUS", "ZRX", "KFEE", "AAPLx", "BRK.Bx", "DOT28.S", "SNx", "SNX"],
)
def test_other_codes_are_left_alone(code):
    assert Names().asset(code) == code


@pytest.mark.parametrize("symbol", ["XXBTZUSD", "XBT/USD", "BTC-USD", "XBTUSD", "btcusd"])
def test_all_spellings_of_a_pair_share_a_market(symbol):
    assert Names().market(symbol) == "BTCUSD"


def test_a_pair_is_split_by_the_listing_and_never_by_guess(shared):
    assets = parse_assets(loads((shared / "real/ledgers-reply/assets.json").read_bytes())["result"])
    pairs = parse_pairs(
        loads((shared / "real/replies/AssetPairs-2021.json").read_bytes())["result"],
    )
    names = Names(assets, pairs)
    assert Names().pair("CHZEUR") is None
    assert [names.pair(symbol) for symbol in ("CHZEUR", "XTZUSD")] == [
        ("CHZ", "EUR"),
        ("XTZ", "USD"),
    ]
    assert names.asset("KFEE") == "KFEE"


def test_tokenized_equities_are_told_by_listing_or_spelling():
    names = Names([Asset(code="ACME", altname="ACME", aclass="tokenized_asset", decimals=8)])
    assert {names.kind(asset) for asset in ("ACME", "AAPLx", "AAPLx.T", "AAPLSPV")} == {
        "tokenized_equity",
    }
    assert names.kind("SNX") == "currency"


def test_spellings_lists_every_code():
    assert spellings("BTC") == {"BTC", "XBT", "XXBT"}
