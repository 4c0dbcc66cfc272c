"""Spot's public calls."""

from collections.abc import Callable
from decimal import Decimal

from kraken_gateway.sandbox.model.basics import Json, Refusal, as_datetime, iso, now, rounded, text
from kraken_gateway.sandbox.model.markets import (
    ASSET_BY_ANY_NAME,
    ASSETS,
    CURRENCY,
    PAIR_BY_ANY_NAME,
    PAIRS,
    TOKENIZED,
    Pair,
)
from kraken_gateway.sandbox.model.world import World
from kraken_gateway.sandbox.wire.params import Params

BOOK_LEVELS = 25
USD_PER_LEVEL = 500_000


def server_time(world: World, params: Params) -> Json:
    at = now()
    return {"unixtime": int(at), "rfc1123": as_datetime(at).strftime("%a, %d %b %y %H:%M:%S +0000")}


def system_status(world: World, params: Params) -> Json:
    return {"status": world.status, "timestamp": iso(now(), "seconds")}


def assets(world: World, params: Params) -> Json:
    aclass = params.choice("aclass", (CURRENCY, TOKENIZED), CURRENCY)
    if any(name not in ASSET_BY_ANY_NAME for name in params.texts("asset")):
        raise Refusal("EQuery:Unknown asset")
    chosen = [ASSET_BY_ANY_NAME[name] for name in params.texts("asset")] or ASSETS.values()
    return {
        asset.code: {
            "aclass": asset.aclass,
            "altname": asset.altname,
            "decimals": asset.decimals,
            "display_decimals": asset.display_decimals,
            "status": "enabled",
        }
        for asset in chosen
        if asset.aclass == aclass
    }


def find_pair(name: str, aclass: str) -> Pair:
    pair = PAIR_BY_ANY_NAME.get(name)
    if pair is None or pair.base.aclass != aclass or name == pair.prime_symbol:
        raise Refusal("EQuery:Unknown asset pair")
    return pair


def _chosen_pairs(params: Params, class_field: str) -> list[Pair]:
    aclass = TOKENIZED if params.text(class_field, CURRENCY) == TOKENIZED else CURRENCY
    named = [find_pair(name, aclass) for name in params.texts("pair")]
    return named or [pair for pair in PAIRS if pair.base.aclass == aclass]


def asset_pairs(world: World, params: Params) -> Json:
    plain = params.integer("assetVersion", 0) == 1
    return {
        pair.name if plain else pair.code: {
            "altname": pair.altname,
            "wsname": pair.wsname,
            "aclass_base": pair.base.aclass,
            "base": pair.base.name if plain else pair.base.code,
            "aclass_quote": pair.quote.aclass,
            "quote": pair.quote.name if plain else pair.quote.code,
            "lot": "unit",
            "cost_decimals": pair.cost_decimals,
            "pair_decimals": pair.price_decimals,
            "lot_decimals": pair.lot_decimals,
            "lot_multiplier": 1,
            "leverage_buy": [],
            "leverage_sell": [],
            "fees": [],
            "fees_maker": [],
            "fee_volume_currency": "ZUSD",
            "margin_call": 80,
            "margin_stop": 40,
            "ordermin": text(pair.order_min),
            "costmin": text(pair.cost_min),
            "tick_size": text(pair.tick),
            "status": "online",
        }
        for pair in _chosen_pairs(params, "aclass_base")
    }


def _level_size(world: World, pair: Pair) -> Decimal:
    return rounded(USD_PER_LEVEL / world.usd_value(pair.base.name, Decimal(1)), 3)


def ticker(world: World, params: Params) -> Json:
    result = {}
    for pair in _chosen_pairs(params, "asset_class"):
        ask, bid = (text(world.touch(pair, side), pair.price_decimals) for side in ("buy", "sell"))
        size = _level_size(world, pair)
        opening, last = pair.opening_price, world.prices[pair]
        result[pair.code] = {
            "a": [ask, str(int(size)), text(size, 3)],
            "b": [bid, str(int(size)), text(size, 3)],
            "c": [ask, text(pair.order_min, pair.lot_decimals)],
            "v": [text(size, pair.lot_decimals)] * 2,
            "p": [ask] * 2,
            "t": [1, 1],
            "l": [text(min(opening, last), pair.price_decimals)] * 2,
            "h": [text(max(opening, last), pair.price_decimals)] * 2,
            "o": text(opening, pair.price_decimals),
        }
    return result


def depth(world: World, params: Params) -> Json:
    if len(params.texts("pair")) != 1:
        raise params.invalid("pair")
    (pair,) = _chosen_pairs(params, "asset_class")
    count, size = (
        min(params.integer("count", 100, minimum=1), BOOK_LEVELS),
        text(_level_size(world, pair), 3),
    )

    def levels(side: str, step: Decimal) -> list[list[object]]:
        prices = (world.touch(pair, side) + step * level for level in range(count))
        return [
            [text(price, pair.price_decimals), size, int(now())] for price in prices if price > 0
        ]

    return {pair.code: {"asks": levels("buy", pair.tick), "bids": levels("sell", -pair.tick)}}


ENDPOINTS: dict[str, Callable[[World, Params], Json]] = {
    "Time": server_time,
    "SystemStatus": system_status,
    "Assets": assets,
    "AssetPairs": asset_pairs,
    "Ticker": ticker,
    "Depth": depth,
}
