"""What the pages show besides trades and books, in proportion to them."""

import random
from collections import defaultdict
from collections.abc import Iterator
from datetime import datetime
from decimal import Decimal
from itertools import islice

from accounts.access import SERVICE, Actor
from accounts.models import Account
from accounts.people import add_user
from benchmarks.dataset import RARE_ASSET, RARE_ROWS, SPAN, Dataset, kraken_id, rows_of
from benchmarks.work import evidence, firm, make_batch, upload_rows
from kraken_gateway import records
from settlement.batches.proof import prove
from settlement.db import execute
from settlement.instructions.requests import request_batch
from settlement.jobs.queue import enrol
from settlement.mirror.loader import store_entries, store_trades
from settlement.reconcile.run import reconcile

BATCHES = 10
# more breaks at each size, or the smaller list would be quicker only for showing fewer rows
PAGE_FILLERS = 120
TRADES_PER_BALANCE = 10


def furnish(data: Dataset) -> None:
    account = firm()
    unknown = islice(rows_of(data.books), PAGE_FILLERS)
    fillers = (
        row | {"ref": f"{row['ref']}F", "trade_id": f"F{row['trade_id']}"} for row in unknown
    )
    upload_rows(account, fillers, period=(data.start, data.start + SPAN))
    reconcile(account)
    _add_batches(account, data)
    store_trades(account, _prime_trades(data.start), evidence(account))
    store_entries(account, _entries(data), evidence(account))
    _add_balances(account)
    enrol()
    admin = Actor(add_user(actor=SERVICE, name="admin", role="admin"))
    account.mode = Account.Mode.LIVE
    account.save()
    request_batch(actor=admin, account=account, asset_kind="currency")


def _add_batches(account: Account, data: Dataset) -> None:
    """The last is still to be settled."""
    named, each = sum(batch.trade_count for batch in account.batches.all()), data.size // BATCHES
    trades = islice(rows_of(data.trades), named, None)
    for start in range(named, data.size, each):
        prove(
            make_batch(
                account,
                islice(trades, each),
                "completed" if start + each < data.size else "unsettled",
            ),
        )


def _prime_trades(at: datetime) -> Iterator[records.Trade]:
    for number in range(RARE_ROWS):
        yield records.Trade(
            source="prime",
            trade_id=f"prime-{number}",
            order_id="prime-order",
            symbol="BTC-USD",
            side="buy",
            quantity=Decimal(1),
            amount=Decimal(64_000),
            price=Decimal(64_000),
            fee=Decimal(0),
            fee_asset="USD",
            executed_at=at,
            revised_at=at,
        )


def _entries(data: Dataset) -> Iterator[records.LedgerEntry]:
    """One for each trade. Those in the rare asset are of a rare type too."""
    chance = random.Random(-1)
    balances: defaultdict[str, Decimal] = defaultdict(Decimal)
    for trade in rows_of(data.trades):
        asset, amount = (
            trade["pair"].split("/")[0],
            Decimal(trade["vol"]) * (1 if trade["type"] == "buy" else -1),
        )
        balances[asset] += amount
        yield records.LedgerEntry(
            entry_id=kraken_id("L", chance),
            refid=trade["txid"],
            time=datetime.fromisoformat(f"{trade['time']}Z"),
            type="adjustment" if asset == RARE_ASSET else "trade",
            subtype="",
            asset=asset,
            amount=amount,
            fee=Decimal(0),
            balance=balances[asset],
        )


def _add_balances(account: Account) -> None:
    """A history as polling would have left it."""
    execute(
        """INSERT INTO mirror_balance (account_id, evidence_id, wallet, raw_asset, asset,
            balance, available, seen_at)
        SELECT account_id, evidence_id, wallet, raw_asset, asset, balance, balance, time FROM
            mirror_ledgerentry
        WHERE account_id = %(account)s AND mod(position, %(every)s) = 0""",
        {"account": account.pk, "every": TRADES_PER_BALANCE},
    )
