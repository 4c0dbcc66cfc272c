"""An account fed with small files in Kraken's own layouts."""

import hashlib
import json
from datetime import UTC, datetime, timedelta
from decimal import Decimal

from accounts.models import Account
from settlement.imports.documents import store_document
from settlement.imports.readers import ReadOptions, read_file
from settlement.mirror.models import Evidence
from settlement.reconcile.completeness import Completeness
from settlement.reconcile.run import reconcile

START = datetime(2026, 11, 2, 8, tzinfo=UTC)
MADE, SETTLED = 3600, 4000  # seconds after the start, as are all times here
D = Decimal


def at(seconds):
    return START + timedelta(seconds=seconds)


def table(rows):
    return (
        "\n".join(",".join(map(str, row)) for row in [rows[0], *(row.values() for row in rows)])
        + "\n"
    )


def entry(
    txid,
    asset,
    amount,
    balance="",
    *,
    time=SETTLED,
    type="transfer",
    refid=None,
    fee=0,
    **more,
):
    return {
        "txid": txid,
        "refid": refid or f"R{txid}",
        "time": f"{at(time):%Y-%m-%d %H:%M:%S}",
        "type": type,
        "subtype": "",
        "aclass": "currency",
        "asset": asset,
        "wallet": "spot / main",
        "amount": amount,
        "fee": fee,
        "balance": balance,
        **more,
    }


def deposit(txid, asset, amount, balance="", **more):
    return entry(txid, asset, amount, balance, type="deposit", **more)


def fill(txid, asset, amount, balance="", refid="T1", **more):
    return entry(txid, asset, amount, balance, type="trade", refid=refid, **more)


def spot(
    txid="T1",
    pair="BTC/USD",
    side="buy",
    *,
    vol,
    cost,
    fee=0,
    price=1,
    margin=0,
    time=SETTLED,
):
    return {
        "txid": txid,
        "ordertxid": f"O{txid}",
        "pair": pair,
        "time": f"{at(time):%Y-%m-%d %H:%M:%S}",
        "type": side,
        "ordertype": "limit",
        "price": price,
        "cost": cost,
        "fee": fee,
        "vol": vol,
        "margin": margin,
    }


def prime(
    id,
    side="Buy",
    quantity="1",
    amount="60000",
    fee="0",
    *,
    symbol="BTC-USD",
    time=0,
    revised=None,
    **more,
):
    base, quote = symbol.split("-")
    return {
        "TradeID": id,
        "OrderID": f"O{id}",
        "Symbol": symbol,
        "Side": side,
        "TradeStatus": "Confirmed",
        "Timestamp": at(revised or time).isoformat(),
        "TransactTime": at(time).isoformat(),
        "Quantity": quantity,
        "Currency": base,
        "Price": f"{D(amount) / D(quantity):.8f}",
        "Amount": amount,
        "AmountCurrency": quote,
        "Fee": fee,
        "FeeCurrency": quote,
        "Revision": int(bool(revised)),
        **more,
    }


def booked(
    ref,
    trade_id="",
    side="buy",
    quantity="1",
    amount="60000",
    fee="",
    *,
    symbol="BTC-USD",
    time=0,
):
    return {
        "ref": ref,
        "trade_id": trade_id,
        "time": at(time).isoformat(),
        "symbol": symbol,
        "side": side,
        "quantity": quantity,
        "amount": amount,
        "fee": fee,
    }


def leg(asset, signed, transfers=None):
    """Settled if `transfers`, a mapping of id to amount, is given."""
    return {
        "asset": asset,
        "amount": signed.lstrip("-"),
        "direction": "outgoing" if signed.startswith("-") else "incoming",
        "status": "unsettled" if transfers is None else "settled",
        "can_settle": transfers is None,
        "settled_at": None if transfers is None else int(at(SETTLED).timestamp() * 1000),
        "transfers": [
            {"external_transfer_id": id, "amount": amount}
            for id, amount in (transfers or {}).items()
        ],
    }


class Desk:
    def __init__(self, folder):
        self.folder, self.given, self.paths = folder, set(), []
        self.account = Account.objects.create(slug=f"desk-{Account.objects.count()}", name="Desk")

    def add(self, text, suffix="csv"):
        path = self.folder / f"{self.account.slug}-{len(self.paths):03}.{suffix}"
        path.write_text(text)
        self.paths.append(path)
        evidence = Evidence.objects.create(
            account=self.account,
            origin=path.name,
            sha256=hashlib.sha256(text.encode()).hexdigest(),
            body=b"",
            received_at=START,
        )
        for document in read_file(path, name=path.name, options=ReadOptions()):
            store_document(self.account, document, evidence)
            self.given.add(document.kind)
        return self

    def rows(self, *rows):
        """A ledger, Spot trades or books."""
        return self.add(table(rows))

    def reply(self, result):
        return self.add(json.dumps({"error": [], "result": result}), "json")

    def trades(self, *trades):
        return self.add(json.dumps({"type": "Trade", "data": trades}) + "\n", "jsonl")

    def batch(self, trade_ids, *legs, id="B1", time=MADE, count=None, kind="currency"):
        attributes = {
            "status": "in_progress",
            "confirmed": True,
            "created_at": int(at(time).timestamp() * 1000),
        }
        attributes |= {"trade_count": count or len(trade_ids), "asset_kind": kind}
        return self.reply(
            {"batch": {"id": id, "attributes": attributes, "legs": legs, "trade_ids": trade_ids}},
        )

    def assets(self, **decimals):
        return self.reply(
            {
                code: {"aclass": "currency", "altname": code, "decimals": places}
                for code, places in decimals.items()
            },
        )

    def set_terms(self, **terms):
        self.account.stored_terms = terms
        self.account.save()
        return self

    def run(self, **options):
        return reconcile(self.account, completeness=Completeness.of_files(self.given), **options)

    def open(self, **filters):
        self.run()
        return list(
            self.account.breaks.filter(status="open", **filters).order_by("kind", "asset", "key"),
        )

    def only(self, **filters):
        [one] = self.open(**filters)
        return one

    def breaks(self):
        return [(one.kind, one.asset, one.difference, one.refs) for one in self.open()]


def actions(one):
    return [note.action for note in one.notes.all()]
