"""Loading trades and ledger entries: COPY into a temporary table, then insert what is new."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from functools import cache
from itertools import islice
from typing import Any, NamedTuple, TypeVar

import msgspec
from django.db import transaction
from django.utils import timezone

from accounts.locks import Lock, lock
from accounts.models import Account
from kraken_gateway import records
from kraken_gateway.names import Names
from settlement.db import (
    Params,
    analyze_after,
    copy_rows,
    execute,
    fetch,
    fetch_as,
    fetch_during,
    sql_file,
    stage,
)
from settlement.mirror import precedence, set_aside
from settlement.mirror.changes import MAX_KEYS, record_changes
from settlement.mirror.evidence import keep_reply
from settlement.mirror.models import Change, Evidence
from settlement.mirror.reference import names_for

R = TypeVar("R")
PART_ROWS = 10_000
# Kraken may change a status without raising the revision. Unknown statuses rank 1.
_STATUS_RANK = {"pending": -1, "confirmed": 0, "cancelled": 2}
_INSERT_NEW_ROWS = sql_file(__file__, "insert_new_rows")
_SUPERSEDE_TRADES = sql_file(__file__, "supersede_trades")
_KEEP_CONFLICTS = sql_file(__file__, "keep_conflicts")
_STORE_CHAINS = sql_file(__file__, "store_chains")


@dataclass(frozen=True)
class _Table:
    """A table of the mirror, and the temporary table through which it is loaded."""

    name: str
    staged: str
    key: str  # the column with Kraken's id
    same_record: str  # the columns that tell one stored row from another
    in_view: str  # the condition under which an uploaded row starts out set aside
    columns: str  # of the temporary table

    @property
    def column_names(self) -> list[str]:
        return [column.split()[0] for column in self.columns.split(",")]


_TRADES = _Table(
    name="mirror_trade",
    staged="staged_trade",
    key="trade_id",
    same_record="trade_id, version",
    in_view=set_aside.TRADE_IN_VIEW,
    columns="""source text, trade_id text COLLATE "C", revision int, version bigint, status text,
        order_id text, symbol text, market text, base text, quote text, asset_kind text, side text,
        quantity numeric, price numeric, amount numeric, fee numeric, fee_asset text, margin bool,
        quote_sized bool, executed_at timestamptz, revised_at timestamptz, extra jsonb""",
)
_ENTRIES = _Table(
    name="mirror_ledgerentry",
    staged="staged_entry",
    key="entry_id",
    same_record="entry_id",
    in_view=set_aside.ENTRY_IN_VIEW,
    columns="""entry_id text COLLATE "C", refid text, time timestamptz, position int, type text,
        subtype text, aclass text, raw_asset text, asset text, wallet text, amount numeric,
        fee numeric, balance numeric, extra jsonb""",
)


class _Inserted(NamedTuple):
    added: int
    keys: list[str]


@dataclass(frozen=True)
class Loaded:
    read: int = 0
    added: int = 0
    conflicts: int = 0
    first_time: datetime | None = None
    last_time: datetime | None = None


def store_if_new(
    account: Account,
    reply: records.Reply[Any],
    store: Callable[[Account, list[R], Evidence], Loaded],
    rows: list[R],
) -> None:
    """Store a reply with its rows.

    Windows overlap, so most replies hold nothing new and are not kept.
    """
    if rows:
        with transaction.atomic():
            loaded = store(account, rows, keep_reply(account, reply))
            transaction.set_rollback(not (loaded.added or loaded.conflicts))


@transaction.atomic
def store_trades(
    account: Account,
    trades: Iterable[records.Trade],
    evidence: Evidence,
    *,
    from_file: bool = False,
) -> Loaded:
    params = _params(account, evidence, from_file)
    rows = _trade_rows(trades, names_for(account))
    first = list(islice(rows, PART_ROWS))
    # A lock for each source, so that a long load of Spot trades never holds up the Prime trades
    # that prove a leg.
    for source in sorted({row[0] for row in first}):
        lock(account, Lock.PRIME_TRADES if source == "prime" else Lock.SPOT_TRADES)
    if len(first) < PART_ROWS:
        read = stage(_TRADES.staged, _TRADES.columns, first)
        added, keys = _insert(_TRADES, params)
    else:
        read, added, keys = _insert_in_parts(first, rows, params)
    conflicts = 0
    if met := precedence.meets_other_side(precedence.TRADES, "staged_trade", params):
        conflicts = precedence.keep_file_conflicts(precedence.TRADES, "staged_trade", params)
        dropped = precedence.drop_outranked_trades(params)
        if from_file:
            added -= dropped
        else:  # a file's row may have stood in the place of Kraken's
            more, more_keys = _insert(_TRADES, params)
            added += more
            keys = None if keys is None or more_keys is None else keys | more_keys
    if added:
        execute(_SUPERSEDE_TRADES, params)
    if added < read:
        figures = ("market", "side", "quantity", "price", "amount", "fee", "fee_asset")
        differs = " OR ".join(precedence.TRADES.differs[name] for name in figures)
        conflicts += _keep_conflicts(_TRADES, figures, differs, params)
    if from_file and added:
        set_aside.review_trades(account, keys)
    if from_file and (added or conflicts):
        precedence.reread_trades(account, params)
    if conflicts or met:
        record_changes(account, Change.Topic.CONFLICT)
    record_changes(account, Change.Topic.TRADE, keys)
    [(first_time, last_time)] = fetch("SELECT min(executed_at), max(executed_at) FROM staged_trade")
    return Loaded(read, added, conflicts, first_time, last_time)


@transaction.atomic
def store_entries(
    account: Account,
    entries: Iterable[records.LedgerEntry],
    evidence: Evidence,
    *,
    from_file: bool = False,
) -> Loaded:
    read = stage(_ENTRIES.staged, _ENTRIES.columns, _entry_rows(entries, names_for(account)))
    lock(account, Lock.LEDGER)
    # If time falls as the position rises, the file or reply lists its newest entry first.
    [(first_time, last_time, newest_first)] = fetch(
        """SELECT min(time), max(time), covar_pop(position, date_part('epoch', time)) < 0
        FROM staged_entry""",
    )
    params = _params(account, evidence, from_file)
    added, keys = _insert(_ENTRIES, params, newest_first=newest_first)
    conflicts, moved = 0, False
    if added < read:
        if precedence.meets_other_side(precedence.ENTRIES, "staged_entry", params):
            conflicts = precedence.keep_file_conflicts(precedence.ENTRIES, "staged_entry", params)
            if not from_file:
                replaced, moved = precedence.replace_outranked_entries(
                    _ENTRIES.column_names,
                    newest_first,
                    params,
                )
                added, keys = added + len(replaced), None if keys is None else keys | replaced
        figures = ("asset", "refid", "amount", "fee", "balance")
        differs = (
            "old.amount <> new.amount OR old.fee <> new.fee OR old.balance <> new.balance"
            f" OR {precedence.ENTRIES.differs['asset']}"
        )
        conflicts += _keep_conflicts(_ENTRIES, figures, differs, params)
    if from_file and added:
        set_aside.review_entries(account, keys)
    rescaled = _store_chains(params)
    if from_file and added:
        precedence.reread_entries(account, params)
    if conflicts:
        record_changes(account, Change.Topic.CONFLICT)
    record_changes(account, Change.Topic.ENTRY, keys)
    if rescaled or moved:  # tolerances may rest on the decimals that the ledger shows
        record_changes(account, Change.Topic.EVERYTHING)
    return Loaded(read, added, conflicts, first_time, last_time)


def _store_chains(params: Params) -> bool:
    """Returns whether a chain is new or shows other decimals.

    A file's decimals count only until Kraken shows some.
    """
    # A file's entry must not begin a chain of its own if Kraken has sent that entry, or if it is
    # set aside.
    only_counted = """WHERE EXISTS (
        SELECT FROM mirror_ledgerentry
        WHERE account_id = %(account)s AND asset = shown.asset AND wallet = shown.wallet
            AND NOT set_aside
    )"""
    sql = _STORE_CHAINS.format(only_counted=only_counted if params["from_file"] else "")
    return bool(execute(sql, params))


def _trade_rows(trades: Iterable[records.Trade], names: Names) -> Iterator[tuple[Any, ...]]:
    asset = cache(names.asset)

    @cache
    def market(symbol: str) -> tuple[str, str, str, str]:
        base, quote = names.pair(symbol) or ("", "")
        return names.market(symbol), base, quote, names.kind(base)

    for trade in trades:
        version = trade.revision * 4 + _STATUS_RANK.get(trade.status, 1)
        yield (
            trade.source,
            trade.trade_id,
            trade.revision,
            version,
            trade.status,
            trade.order_id,
            trade.symbol,
            *market(trade.symbol),
            trade.side,
            trade.quantity,
            trade.price,
            trade.amount,
            trade.fee,
            asset(trade.fee_asset),
            trade.margin,
            trade.quote_sized,
            trade.executed_at,
            trade.revised_at,
            _json(trade.extra),
        )


def _entry_rows(entries: Iterable[records.LedgerEntry], names: Names) -> Iterator[tuple[Any, ...]]:
    asset = cache(names.asset)
    for position, entry in enumerate(entries):
        yield (
            entry.entry_id,
            entry.refid,
            entry.time,
            position,
            entry.type,
            entry.subtype,
            entry.aclass,
            entry.asset,
            asset(entry.asset),
            entry.wallet,
            entry.amount,
            entry.fee,
            entry.balance,
            _json(entry.extra),
        )


def _json(extra: records.Extra) -> str | None:
    return msgspec.json.encode(extra).decode() if extra else None


def _insert(
    table: _Table,
    params: Params,
    *,
    newest_first: bool = False,
) -> tuple[int, set[str] | None]:
    """Returns how many staged rows were new, and their keys unless there are too many to list."""
    sql = _insertion(table, table.staged, newest_first=newest_first)
    [inserted] = fetch_as(_Inserted, sql, params)
    analyze_after(inserted.added, table.name)
    return inserted.added, set(inserted.keys) if inserted.added <= MAX_KEYS else None


def _insert_in_parts(
    part: list[tuple[Any, ...]],
    rest: Iterator[tuple[Any, ...]],
    params: Params,
) -> tuple[int, int, set[str] | None]:
    """Read each part of a long load while PostgreSQL inserts the part before it.

    Reading trades costs about as much as inserting them. Returns how many were read, how many were
    new, and the keys of the new ones unless there are too many to list.
    """
    stage(_TRADES.staged, _TRADES.columns, ())
    keep_whole_load = "whole AS (INSERT INTO staged_trade TABLE staged_part),"
    sql = _insertion(_TRADES, "staged_part", first_step=keep_whole_load)
    read, added, keys = 0, 0, set()
    while part:
        stage("staged_part", _TRADES.columns, ())
        read += copy_rows("staged_part", part)
        part, [(new, new_keys)] = fetch_during(lambda: list(islice(rest, PART_ROWS)), sql, params)
        added += new
        if added <= MAX_KEYS:
            keys.update(new_keys)
    analyze_after(read, "staged_trade (trade_id, version)")
    analyze_after(added, "mirror_trade")
    return read, added, keys if added <= MAX_KEYS else None


def _insertion(
    table: _Table,
    staged: str,
    *,
    first_step: str = "",
    newest_first: bool = False,
) -> str:
    names = ", ".join(table.column_names)
    return _INSERT_NEW_ROWS.format(
        first_step=first_step,
        table=table.name,
        staged=staged,
        key=table.key,
        in_view=table.in_view,
        names=names,
        values=names.replace("position", "-position") if newest_first else names,
        max_keys=MAX_KEYS,
    )


def _keep_conflicts(table: _Table, figures: tuple[str, ...], differs: str, params: Params) -> int:
    """Between two rows of one rank, both Kraken's or both from files, the first counts."""
    sql = _KEEP_CONFLICTS.format(
        table=table.name,
        staged=table.staged,
        key=table.key,
        same_record=table.same_record,
        differs=differs,
        kept=precedence.figures_of("old", figures),
        offered=precedence.figures_of("new", figures),
    )
    return execute(sql, params)


def _params(account: Account, evidence: Evidence, from_file: bool) -> Params:
    views = set_aside.view_params(set_aside.views(account) if from_file else {})
    return {
        "account": account.pk,
        "evidence": evidence.pk,
        "from_file": from_file,
        "now": timezone.now(),
        **views,
    }
