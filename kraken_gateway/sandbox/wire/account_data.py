"""Spot's reads of keys, wallets, balances, trades, the ledger and funding."""

import hashlib
from functools import partial

from kraken_gateway.sandbox.model.basics import Json, Refusal, now, text
from kraken_gateway.sandbox.model.markets import FIAT, PAIR_BY_ANY_NAME, TOKENIZED, asset_named
from kraken_gateway.sandbox.model.wallet import Entry, Funding, SpotTrade
from kraken_gateway.sandbox.wire.calls import Call, Endpoint
from kraken_gateway.sandbox.wire.paging import cursor_position, page

MAX_QUERY_IDS = 20


def key_info(call: Call) -> Json:
    key = call.key
    return {
        "api_key_name": key.account.name,
        "api_key": key.key,
        "nonce": str(key.last_nonce),
        "nonce_window": call.firm.behaviour.stated_nonce_window,
        "permissions": sorted(key.permissions),
        **({"iban": key.account.iiban} if call.firm.behaviour.gives_account_id else {}),
        "valid_until": "0",
        "query_from": str(key.query_from),
        "query_to": "0",
        "ip_allowlist": [],
        "last_used": str(int(now())),
    }


def wallet_accounts(call: Call) -> Json:
    accounts = [
        {
            "account_id": wallet.id,
            "type": wallet.kind,
            "status": "active" if wallet.active else "closed",
            "name": None if wallet.kind == "main" else wallet.name,
            "flags": {"user_defined": wallet.kind != "main", "active": wallet.active},
        }
        for wallet in call.key.account.wallets.values()
    ]
    return {"accounts": accounts, "cursor": {"next": None}}


def extended_balances(call: Call) -> Json:
    rows = {}
    for name, balance in call.wallet.listed_balances().items():
        asset = asset_named(name)
        figures = {"balance": balance, "hold_trade": call.wallet.held[name]}
        if line := call.wallet.credit_lines.get(name):
            figures |= {"credit": line.limit, "credit_used": line.used}
        suffixed = (
            asset.aclass == TOKENIZED and "." not in name and call.firm.behaviour.suffixes_tokenized
        )
        code = f"{asset.code}.T" if suffixed else asset.code
        rows[code] = {field: text(figure, asset.decimals) for field, figure in figures.items()}
    return rows


def balances(call: Call) -> Json:
    return {code: row["balance"] for code, row in extended_balances(call).items()}


def trade_row(trade: SpotTrade, *, with_entries: bool) -> Json:
    pair = trade.pair
    row = {
        "ordertxid": trade.order_id,
        # Kraken shows this one on every trade that opens no position
        "postxid": "TKH2SE-M7IF5-CFI7LT",
        "pair": pair.code,
        "aclass": "equity_pair" if pair.base.aclass == TOKENIZED else "forex",
        "time": trade.time,
        "type": trade.side,
        "ordertype": trade.order_type,
        "price": text(trade.price, pair.cost_decimals),
        "cost": text(trade.cost, pair.cost_decimals),
        "fee": text(trade.fee, pair.cost_decimals),
        "vol": text(trade.volume, pair.lot_decimals),
        "margin": "0.00000",
        "leverage": "0",
        "misc": "",
        "trade_id": trade.number,
        "maker": trade.maker,
    }
    return row | {"ledgers": trade.entry_ids} if with_entries else row


def entry_row(entry: Entry) -> Json:
    asset = asset_named(entry.asset)
    return {
        "refid": entry.refid,
        "time": entry.time,
        "type": entry.type,
        "subtype": entry.subtype,
        "aclass": asset.aclass,
        "asset": asset.code,
        "amount": text(entry.amount, asset.decimals),
        "fee": text(entry.fee, asset.decimals),
        "balance": text(entry.balance, asset.decimals),
    }


def trades_history(call: Call) -> Json:
    params = call.params
    pair = PAIR_BY_ANY_NAME.get(params.text("pair", ""))
    if "pair" in params and pair is None:
        raise Refusal("EQuery:Unknown asset pair")
    size = min(params.integer("limit", 50, minimum=1), 100)
    trades, paging = page(
        call,
        call.wallet.trades,
        size=size,
        keep=(lambda row: row.pair is pair) if pair else None,
    )
    return {
        "trades": {
            trade.id: trade_row(trade, with_entries=params.flag("ledgers")) for trade in trades
        },
    } | paging


def ledgers(call: Call) -> Json:
    kind = call.params.text("type", "all")
    names = [
        item.get("asset") if isinstance(item, dict) else item for item in call.params.items("asset")
    ]
    assets = {asset_named(str(name)).name for name in names if name != "all"}

    def wanted(entry: Entry) -> bool:
        return kind in ("all", entry.type) and (not assets or entry.asset in assets)

    keep = wanted if assets or kind != "all" else None
    entries, paging = page(
        call,
        call.wallet.ledger,
        keep=keep,
        hidden=call.wallet.unpublished,
        uncounted=None,
    )
    return {"ledger": {entry.id: entry_row(entry) for entry in entries}} | paging


def queried_ids(call: Call, name: str, limit: int = MAX_QUERY_IDS) -> list[str]:
    ids = call.params.texts(name)
    if not 1 <= len(ids) <= limit:
        raise call.params.invalid(name)
    return ids


def query_trades(call: Call) -> Json:
    ids, known = queried_ids(call, "txid"), call.wallet.trades.by_id
    if any(trade_id not in known for trade_id in ids):
        raise Refusal("EOrder:Invalid order")
    return {
        trade_id: trade_row(known[trade_id], with_entries=call.params.flag("ledgers"))
        for trade_id in ids
    }


def query_ledgers(call: Call) -> Json:
    ids, known = queried_ids(call, "id"), call.wallet.ledger.by_id
    if any(entry_id not in known or entry_id in call.wallet.unpublished for entry_id in ids):
        raise Refusal("EOrder:Invalid order")
    return {entry_id: entry_row(known[entry_id]) for entry_id in ids}


def _funding_row(funding: Funding) -> Json:
    asset = asset_named(funding.asset)
    row = {
        "method": "Bank wire" if asset.name in FIAT else asset.name,
        "aclass": asset.aclass,
        "asset": asset.code,
        "refid": funding.id,
        "txid": hashlib.sha256(funding.id.encode()).hexdigest(),
        "info": "practice address",
        "amount": text(funding.amount, asset.decimals),
        "fee": text(funding.fee, asset.decimals),
        "time": int(funding.time),
        "status": funding.status,
    }
    return (
        row | {"network": row["method"], "key": "treasury"} if funding.kind == "withdrawal" else row
    )


def funding_status(kind: str, default_limit: int, call: Call) -> object:
    params, log = call.params, call.wallet.fundings[kind]
    cursor = str(params.values.get("cursor", False)).lower()
    high = len(log.rows) if cursor in ("true", "false") else cursor_position(log, params)
    start, end = params.number("start", 0), params.number("end", 2**62)
    asset = params.asset("asset").name if "asset" in params else None
    limit = params.integer("limit", default_limit, minimum=1)
    found = [
        row
        for row in reversed(log.rows[:high])
        if start <= row.time <= end and asset in (None, row.asset)
    ]
    rows = [_funding_row(row) for row in found[:limit]]
    if cursor == "false":
        return rows
    return {f"{kind}s": rows} | (
        {"next_cursor": found[limit - 1].id[::-1]} if len(found) > limit else {}
    )


ENDPOINTS = {
    "GetApiKeyInfo": Endpoint(key_info),
    "ListWalletAccounts": Endpoint(wallet_accounts),
    "Balance": Endpoint(balances, ("query-funds",)),
    "BalanceEx": Endpoint(extended_balances, ("query-funds",)),
    "TradesHistory": Endpoint(trades_history, ("query-closed-trades",), cost=None),
    "QueryTrades": Endpoint(query_trades, ("query-closed-trades",)),
    "Ledgers": Endpoint(ledgers, ("query-ledger",), cost=None),
    "QueryLedgers": Endpoint(query_ledgers, ("query-ledger",)),
    "DepositStatus": Endpoint(partial(funding_status, "deposit", 25), ("query-funds",)),
    "WithdrawStatus": Endpoint(partial(funding_status, "withdrawal", 500), ("query-ledger",)),
}
