"""Seeded files: Kraken's trades export, and the firm's books with breaks planted in them."""

import csv
import random
from base64 import b32encode
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from pathlib import Path

Row = dict[str, str]
Answer = list[tuple[str, str]]  # the kind of each break and its trade id, sorted

SPAN = timedelta(days=30)
# in three of the oldest trades, the hardest place for a list that starts from the newest
RARE_ASSET = "DOT"
RARE_ROWS = 3
CENT = Decimal("0.01")
# Each pair's usual price in cents.
_PAIRS = {
    "BTC/USD": 6_400_000,
    "ETH/USD": 300_000,
    "SOL/USD": 15_000,
    "BTC/EUR": 5_900_000,
    "ETH/EUR": 276_000,
}
_TRADE_HEADER = (
    "txid",
    "ordertxid",
    "pair",
    "time",
    "type",
    "ordertype",
    "price",
    "cost",
    "fee",
    "vol",
    "margin",
)
BOOK_HEADER = (
    "ref",
    "trade_id",
    "order_id",
    "time",
    "symbol",
    "side",
    "quantity",
    "price",
    "amount",
    "fee",
)
_FAULTS = (
    "omit",
    "invent",
    "quantity",
    "omit",
    "invent",
    "side",
    "omit",
    "invent",
    "fee",
    "twice",
    "price",
    "amount",
)
# in each 10,000 trades
_FAULT_AT = {400 + 800 * place: fault for place, fault in enumerate(_FAULTS)}


@dataclass(frozen=True)
class Dataset:
    folder: Path
    size: int
    start: datetime
    planted: Answer

    @property
    def trades(self) -> Path:
        return self.folder / "trades.csv"

    @property
    def books(self) -> Path:
        return self.folder / "books.csv"


def generate(folder: Path, size: int) -> Dataset:
    folder.mkdir()
    data = Dataset(
        folder,
        size,
        datetime.now(UTC).replace(microsecond=0) - SPAN - timedelta(days=1),
        [],
    )
    with (
        data.trades.open("w", newline="") as trade_file,
        data.books.open("w", newline="") as book_file,
    ):
        trades, books = csv.writer(trade_file), csv.DictWriter(book_file, BOOK_HEADER)
        trades.writerow(_TRADE_HEADER)
        books.writeheader()
        for number, row in enumerate(_true_rows(size, data.start)):
            _, trade_id, order_id, time, symbol, side, quantity, price, amount, fee = row.values()
            trades.writerow(
                (
                    trade_id,
                    order_id,
                    symbol,
                    time,
                    side,
                    "limit",
                    price,
                    amount,
                    fee,
                    quantity,
                    "0",
                ),
            )
            fault = _FAULT_AT.get(number % 10_000)
            books.writerows(_spoiled(row, fault, data.planted) if fault else [row])
    data.planted.sort()
    return data


def rows_of(path: Path) -> Iterator[Row]:
    with path.open(newline="") as file:
        yield from csv.DictReader(file)


def kraken_id(letter: str, chance: random.Random) -> str:
    """Random, as Kraken's are: ids in order would make every index far cheaper to fill."""
    code = b32encode(chance.randbytes(10)).decode()
    return f"{letter}{code[:5]}-{code[5:10]}-{code[10:]}"


def _true_rows(size: int, start: datetime) -> Iterator[Row]:
    chance, symbols, step = random.Random(size), list(_PAIRS), SPAN / size
    for number in range(size):
        symbol = f"{RARE_ASSET}/USD" if number < RARE_ROWS else chance.choice(symbols)
        price = CENT * round(_PAIRS.get(symbol, 700) * chance.uniform(0.95, 1.05))
        quantity = Decimal(chance.randrange(1_000_000, 200_000_000)).scaleb(-8)
        amount = round(price * quantity, 5)
        yield {
            "ref": f"B{number:08}",
            "trade_id": kraken_id("T", chance),
            "order_id": kraken_id("O", chance),
            "time": (start + step * number).replace(tzinfo=None).isoformat(" ", "milliseconds"),
            "symbol": symbol,
            "side": chance.choice(("buy", "sell")),
            "quantity": str(quantity),
            "price": str(price),
            "amount": str(amount),
            "fee": str(round(amount / 1000, 5)),
        }


def _spoiled(row: Row, fault: str, planted: Answer) -> list[Row]:
    trade_id, other_ref = row["trade_id"], {"ref": f"{row['ref']}X"}
    match fault:
        case "omit":
            planted.append(("missing_in_books", trade_id))
            return []
        case "invent":
            planted.append(("missing_at_kraken", f"X{trade_id}"))
            return [row, row | other_ref | {"trade_id": f"X{trade_id}"}]
        case "twice":
            planted.append(("book_duplicate", trade_id))
            return [row, row | other_ref]
    planted.append(("book_mismatch", trade_id))
    if fault == "side":
        return [row | {"side": "sell" if row["side"] == "buy" else "buy"}]
    return [
        row
        | {
            fault: str(
                Decimal(row[fault]) * 100 if fault == "quantity" else Decimal(row[fault]) + 1,
            ),
        },
    ]
