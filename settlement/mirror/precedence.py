"""Kraken outranks a file.

A record's rows in the mirror are either all Kraken's or all from files, so no query needs to choose
between them. Once Kraken has sent a trade or a ledger entry, a file's row for that id gives way,
whichever came first. The import still holds the file, and a row that disagrees with Kraken is also
kept as a `RecordConflict`.

In this module's SQL, `old` is the row that counts and `new` is the row that is compared with it.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple

from django.db import transaction
from django.db.models import Min, QuerySet

from accounts.models import Account
from settlement.db import Params, execute, fetch, fetch_as, sql_file
from settlement.mirror.feeds import ask_reread
from settlement.mirror.models import LedgerEntry, Source, Trade
from settlement.mirror.set_aside import drop_empty_chains

# Reading a REST feed again costs a call for every 50 rows, and the feed is stale until it has
# finished.
MAX_ROWS_REREAD = 5000
REREAD_MARGIN = timedelta(minutes=1)
_KEEP_FILE_CONFLICTS = sql_file(__file__, "keep_file_conflicts")
_REPLACE_OUTRANKED_ENTRIES = sql_file(__file__, "replace_outranked_entries")
_FIRST_TRADES_TO_REREAD = sql_file(__file__, "first_trades_to_reread")


class _Replaced(NamedTuple):
    entry_id: str
    moved: bool  # to another time, chain, reference or type


class _FirstTrade(NamedTuple):
    source: str
    executed_at: datetime


def beyond_precision(column: str) -> str:
    """A condition: the column's two figures differ by more than rounding can explain.

    Exports and replies round differently, so 0.12346 agrees with 0.123456. A figure with fewer than
    four decimals is read as if it had four, so 0.12 does not agree with 0.123456.
    """
    old, new = f"old.{column}", f"new.{column}"
    return f"abs({old} - {new}) * 2 > 0.1 ^ greatest(least(scale({old}), scale({new})), 4)"


def figures_of(row: str, names: Iterable[str]) -> str:
    """A row's figures as a JSON object of strings."""
    pairs = ", ".join(f"'{name}', {row}.{name}::text" for name in names)
    return f"jsonb_build_object({pairs})"


@dataclass(frozen=True)
class Comparison:
    """How a file's row is compared with Kraken's.

    Another spelling or another rounding is no difference.
    """

    table: str
    key: str
    differs: Mapping[str, str]  # per figure, the condition under which it differs
    also_kept: tuple[str, ...] = ()
    same_row: str = ""  # narrows the match, where an id has several rows

    def figures(self, row: str) -> str:
        return figures_of(row, [*self.differs, *self.also_kept])

    @property
    def differing(self) -> str:
        """An array with the name of each figure that differs."""
        cases = ", ".join(
            f"CASE WHEN {condition} THEN '{name}' END" for name, condition in self.differs.items()
        )
        return f"array_remove(ARRAY[{cases}], NULL)"

    def rows(self, *, from_file: bool) -> str:
        condition = f"account_id = %(account)s AND from_file = {from_file}"
        return f"(SELECT * FROM {self.table} WHERE {condition})"


TRADES = Comparison(
    table="mirror_trade",
    key="trade_id",
    differs={
        **{name: beyond_precision(name) for name in ("quantity", "price", "amount", "fee")},
        "side": "old.side <> new.side",
        "market": "old.market <> new.market AND (old.symbol = new.symbol) IS NOT TRUE",
        "fee_asset": (
            "old.fee <> 0 AND old.fee_asset <> new.fee_asset"
            " AND '' NOT IN (old.fee_asset, new.fee_asset)"
        ),
        "status": "old.status <> new.status",
        "executed_at": "abs(extract(epoch FROM old.executed_at - new.executed_at)) > 60",
    },
    also_kept=("symbol", "base", "quote", "revision", "version", "revised_at"),
    same_row="AND old.version = new.version",
)
ENTRIES = Comparison(
    table="mirror_ledgerentry",
    key="entry_id",
    differs={
        **{name: beyond_precision(name) for name in ("amount", "fee", "balance")},
        # An export books Earn under the plain asset in another wallet, where the API adds a suffix.
        "asset": r"""regexp_replace(old.asset, '\d*\.[A-Z]+$', '')
            <> regexp_replace(new.asset, '\d*\.[A-Z]+$', '')
            AND (old.raw_asset = new.raw_asset) IS NOT TRUE""",
        "refid": "old.refid <> new.refid AND '' NOT IN (old.refid, new.refid)",
    },
    also_kept=("raw_asset", "time"),
)


def keep_file_conflicts(comparison: Comparison, staged: str, params: Params) -> int:
    """Keep each file's row that disagrees with Kraken's.

    One side is staged, and the other is in the mirror.

    Returns how many there were, leaving out a trade's revisions from before any that Kraken has
    sent.
    """
    from_file = params["from_file"]
    held = comparison.rows(from_file=not from_file)
    sql = _KEEP_FILE_CONFLICTS.format(
        key=comparison.key,
        files=staged if from_file else held,
        kraken=held if from_file else staged,
        evidence="%(evidence)s" if from_file else "new.evidence_id",
        kept=comparison.figures("old"),
        offered=comparison.figures("new"),
        differing=comparison.differing,
        same_row=comparison.same_row,
    )
    [(count,)] = fetch(sql, params)
    return int(count)


def meets_other_side(comparison: Comparison, staged: str, params: Params) -> bool:
    """Whether the mirror has any staged id from the other side.

    The other side is Kraken while a file is loading, and the files while Kraken's rows are loading.
    """
    held = comparison.rows(from_file=not params["from_file"])
    [(count,)] = fetch(
        f"SELECT count(*) FROM {staged} JOIN {held} held USING ({comparison.key})",
        params,
    )
    return bool(count)


def drop_outranked_trades(params: Params) -> int:
    """Remove the files' rows of each staged trade that Kraken has sent, now or before."""
    sent_before = f"AND trade_id IN (SELECT trade_id FROM {TRADES.rows(from_file=False)} kraken)"
    return execute(
        f"""DELETE FROM mirror_trade WHERE account_id = %(account)s AND from_file
        AND trade_id IN (SELECT trade_id FROM staged_trade)
        {sent_before if params["from_file"] else ""}""",
        params,
    )


def replace_outranked_entries(
    columns: Sequence[str],
    newest_first: bool,
    params: Params,
) -> tuple[set[str], bool]:
    """Put Kraken's figures in place of a file's. The row keeps its id, to which legs are linked.

    Returns the entries' ids, and whether any entry has moved to another place in the ledger.
    """
    names = ", ".join(columns)
    values = ", ".join(
        f"-new.{name}" if newest_first and name == "position" else f"new.{name}" for name in columns
    )
    uploaded = ENTRIES.rows(from_file=True)
    sql = _REPLACE_OUTRANKED_ENTRIES.format(names=names, values=values, uploaded=uploaded)
    replaced = fetch_as(_Replaced, sql, params)
    moved = any(entry.moved for entry in replaced)
    if moved:
        drop_empty_chains(params)
    return {entry.entry_id for entry in replaced}, moved


def reread_after_commit(account: Account, source: Source, since: datetime) -> None:
    """Ask for the feed to be read again, once the current transaction has committed.

    A long import must not hold the feed's row: the polls and a payment's last look would wait.
    """
    transaction.on_commit(lambda: ask_reread(account, source, since - REREAD_MARGIN), robust=True)


def reread_trades(account: Account, params: Params) -> None:
    """Ask Kraken again about what a file adds or disputes, in case the mirror is behind."""
    for first in fetch_as(_FirstTrade, _FIRST_TRADES_TO_REREAD, params):
        if first.source == "prime":
            reread_after_commit(account, Source.PRIME_TRADES, first.executed_at)
        else:
            spot_trades = account.trades.filter(source="spot")
            _reread(account, Source.SPOT_TRADES, spot_trades, "executed_at", params)


def reread_entries(account: Account, params: Params) -> None:
    _reread(account, Source.LEDGER, account.ledger_entries.all(), "time", params)


def _reread(
    account: Account,
    source: Source,
    rows: QuerySet[Trade] | QuerySet[LedgerEntry],
    time: str,
    params: Params,
) -> None:
    feed = account.feeds.filter(source=source, wallet="").exclude(complete_until=None).first()
    if feed is None:
        return
    added = rows.filter(from_file=True, evidence=params["evidence"])
    if feed.complete_from:
        added = added.filter(**{f"{time}__gte": feed.complete_from})
    if first := added.aggregate(at=Min(time))["at"]:
        from_kraken = rows.filter(from_file=False)
        newest_first = from_kraken.order_by(f"-{time}").values_list(time, flat=True)
        furthest = newest_first[MAX_ROWS_REREAD : MAX_ROWS_REREAD + 1]
        reread_after_commit(account, source, max([first, *furthest]))
