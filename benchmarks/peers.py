"""What a firm would otherwise use: both files into data frames, and a join.

Neither stores nor explains anything.
"""

import time

import datacompy
import pandas
import polars

from benchmarks.children import expect
from benchmarks.dataset import Dataset

_AS_IN_BOOKS = {
    "txid": "trade_id",
    "pair": "symbol",
    "type": "side",
    "vol": "quantity",
    "price": "price",
    "cost": "amount",
    "fee": "fee",
}
_COLUMNS = list(_AS_IN_BOOKS.values())
_FIGURES = ("quantity", "price", "amount", "fee")


def with_datacompy(data: Dataset) -> float:
    """On pandas, with floats."""
    start = time.perf_counter()
    trades = pandas.read_csv(data.trades, usecols=list(_AS_IN_BOOKS)).rename(columns=_AS_IN_BOOKS)
    comparison = datacompy.PandasCompare(
        trades,
        pandas.read_csv(data.books, usecols=_COLUMNS),
        "trade_id",
    )
    parts = comparison.df1_unq_rows, comparison.df2_unq_rows, comparison.all_mismatch()
    return _checked(start, data, {trade_id for part in parts for trade_id in part["trade_id"]})


def with_polars(data: Dataset) -> float:
    start, exact = time.perf_counter(), polars.Decimal(38, 18)
    trades = polars.scan_csv(
        data.trades,
        schema_overrides=dict.fromkeys(("vol", "price", "cost", "fee"), exact),
    )
    books = polars.scan_csv(data.books, schema_overrides=dict.fromkeys(_FIGURES, exact)).select(
        _COLUMNS,
    )
    joined = (
        trades.rename(_AS_IN_BOOKS)
        .select(_COLUMNS)
        .join(books, on="trade_id", how="full", coalesce=True)
    )
    differs = polars.any_horizontal(
        polars.col(name).ne_missing(polars.col(f"{name}_right")) for name in _COLUMNS[1:]
    )
    found = joined.filter(differs | polars.col("trade_id").is_duplicated()).collect()
    return _checked(start, data, set(found["trade_id"]))


def _checked(start: float, data: Dataset, found: set[str]) -> float:
    elapsed = time.perf_counter() - start
    expect("the peer's breaks", sorted(found), sorted(trade_id for _, trade_id in data.planted))
    return elapsed
