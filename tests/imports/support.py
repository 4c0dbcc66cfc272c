"""An account with no keys, fed by files and by trades put straight into its mirror."""

import io
from datetime import UTC, datetime, timedelta
from decimal import Decimal

from django.db import transaction
from django.utils import timezone

from accounts.models import Account
from kraken_gateway import records
from settlement.imports.uploads import upload_file
from settlement.mirror.loader import store_trades
from settlement.mirror.models import Coverage, Evidence
from settlement.reconcile.run import reconcile
from tests.world import person

NOON = datetime(2026, 3, 2, 12, tzinfo=UTC)
DAY = (NOON.date(), NOON.date())
ROW = {
    "ref": "",
    "trade_id": "",
    "order_id": "",
    "time": 0,
    "symbol": "BTC/USD",
    "side": "buy",
    "quantity": "1",
    "price": "100",
    "amount": "",
    "fee": "",
    "fee_asset": "",
}


def at(seconds):
    return NOON + timedelta(seconds=seconds)


def row(ref="", **cells):
    """`time` is seconds after noon, or text."""
    cells = ROW | {"ref": ref} | cells
    return cells | {
        "time": cells["time"] if isinstance(cells["time"], str) else at(cells["time"]).isoformat(),
    }


def as_csv(rows):
    return "".join(
        ",".join(map(str, line)) + "\n" for line in [ROW, *(one.values() for one in rows)]
    ).encode()


def trade(trade_id, *, time=0, quantity="1", price="100", amount=None, fee="0", **fields):
    usual = {
        "source": "prime",
        "order_id": f"O-{trade_id}",
        "symbol": "BTC-USD",
        "side": "buy",
        "fee_asset": "USD",
    }
    return records.Trade(
        **usual | fields,
        trade_id=trade_id,
        quantity=Decimal(quantity),
        price=Decimal(price),
        amount=Decimal(amount) if amount else Decimal(quantity) * Decimal(price),
        fee=Decimal(fee),
        executed_at=at(time),
        revised_at=at(time),
    )


class Desk:
    def __init__(self, slug="firm", trades_complete=True):
        self.account, self.operator = (
            Account.objects.create(slug=slug, name=slug),
            person("operator"),
        )
        self.evidence = Evidence.objects.create(
            account=self.account,
            body=b"",
            received_at=timezone.now(),
        )
        if trades_complete:
            self.complete("prime_trades")

    def complete(self, source, until=10**6):
        Coverage.objects.create(
            account=self.account,
            evidence=self.evidence,
            source=source,
            start=at(-(10**6)),
            end=at(until),
        )

    def trades(self, *trades):
        with transaction.atomic():
            store_trades(self.account, trades, self.evidence)

    def upload(self, content, name="books.csv", **options):
        return upload_file(
            actor=self.operator,
            account=self.account,
            file=io.BytesIO(content),
            name=name,
            **options,
        )

    def book(self, *rows, period=DAY, **options):
        return self.upload(as_csv(rows), period=period, **options)

    def row(self, ref):
        return self.account.book_rows.get(ref=ref, current=True)

    def books(self):
        return sorted(self.account.book_rows.filter(current=True).values_list("ref", "quantity"))

    def breaks(self, status="open"):
        """Run the checks on what is new. Each break is its kind and first ref."""
        reconcile(self.account)
        return sorted(
            (one.kind, one.refs[0])
            for one in self.account.breaks.filter(found_by="books", status=status)
        )
