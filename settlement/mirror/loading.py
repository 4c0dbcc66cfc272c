"""Loading trades and ledger entries: COPY into a temporary table, then insert what is new."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from functools import cache
from itertools import islice
from typing import Any, TypeVar

import msgspec
from django.db import transaction
from django.utils import timezone

from accounts.locks import Lock, lock
from accounts.models import Account
from kraken_gateway import records
from kraken_gateway.names import Names
from settlement.db import analyze_after, copy_rows, execute, fetch, fetch_during, stage
from settlement.mirror.changes import MOST_KEYS, note_changes
from settlement.mirror.evidence import keep_reply
from settlement.mirror.models import Change, Evidence
from settlement.mirror.reference import names_for

R = TypeVar("R")
PART_ROWS = 10_000
# Kraken may change a status without raising the revision. Unknown statuses rank 1.
_STATUS_RANK = {"pending": -1, "confirmed": 0, "cancelled": 2}
_TRADE_COLUMNS = """source text, trade_id text COLLATE "C", revision int, version bigint, status text,
    order_id text, symbol text, market text, base text, quote text, asset_kind text, side text, quantity numeric,
    price numeric, amount numeric, fee numeric, fee_asset text, margin bool, quote_sized bool,
    executed_at timestamptz, revised_at timestamptz, extra jsonb"""
_ENTRY_COLUMNS = """entry_id text COLLATE "C", refid text, time timestamptz, position int, type text, subtype text,
    aclass text, raw_asset text, asset text, wallet text, amount numeric, fee numeric, balance numeric, extra jsonb"""


@dataclass(frozen=True)
class Loaded:
    read: int = 0
    added: int = 0
    conflicts: int = 0
    first_time: datetime | None = None
    last_time: datetime | None = None


def store_if_new(
    account: Account, reply: records.Reply[Any], store: Callable[[Account, list[R], Evidence], Loaded], rows: list[R]
) -> None:
    """Store a reply with its rows. Windows overlap, so most replies hold nothing new and are not kept."""
    if rows:
        with transaction.atomic():
            loaded = store(account, rows, keep_reply(account, reply))
            transaction.set_rollback(not (loaded.added or loaded.conflicts))


@transaction.atomic
def store_trades(
    account: Account, trades: Iterable[records.Trade], evidence: Evidence, *, from_file: bool = False
) -> Loaded:
    params = {"account": account.pk, "evidence": evidence.pk, "from_file": from_file}
    rows = _trade_rows(trades, names_for(account))
    first = list(islice(rows, PART_ROWS))
    # A lock for each source, so that a long load of Spot trades never holds up the Prime trades that prove a leg.
    for source in sorted({row[0] for row in first}):
        lock(account, Lock.PRIME_TRADES if source == "prime" else Lock.SPOT_TRADES)
    if len(first) < PART_ROWS:
        read = stage("staged_trade", _TRADE_COLUMNS, first)
        added, keys = _insert("mirror_trade", "staged_trade", _TRADE_COLUMNS, "trade_id", params)
    else:
        read, added, keys = _insert_in_parts(first, rows, params)
    if added:
        execute(
            """UPDATE mirror_trade old SET superseded = true
            WHERE old.account_id = %(account)s AND NOT old.superseded AND old.trade_id IN (
                SELECT trade_id FROM mirror_trade JOIN staged_trade USING (trade_id)
                WHERE account_id = %(account)s AND mirror_trade.version <> 0
            ) AND old.version < (
                SELECT max(version) FROM mirror_trade WHERE account_id = %(account)s AND trade_id = old.trade_id
            )""",
            params,
        )
    conflicts = 0
    if added < read:
        differs = " OR ".join(_differs_beyond_precision(name) for name in ("quantity", "price", "amount", "fee"))
        conflicts = _keep_conflicts(
            account,
            evidence,
            "trade_id",
            ("market", "side", "quantity", "price", "amount", "fee", "fee_asset"),
            f"""staged_trade new JOIN mirror_trade old USING (trade_id, version) WHERE old.account_id = %(account)s
            AND ({differs} OR old.side <> new.side OR old.market <> new.market AND old.symbol <> new.symbol
                OR old.fee <> 0 AND old.fee_asset <> new.fee_asset AND '' NOT IN (old.fee_asset, new.fee_asset))""",
        )
    note_changes(account, Change.Topic.TRADE, keys)
    return Loaded(read, added, conflicts, *fetch("SELECT min(executed_at), max(executed_at) FROM staged_trade")[0])


@transaction.atomic
def store_entries(
    account: Account, entries: Iterable[records.LedgerEntry], evidence: Evidence, *, from_file: bool = False
) -> Loaded:
    read = stage("staged_entry", _ENTRY_COLUMNS, _entry_rows(entries, names_for(account)))
    lock(account, Lock.LEDGER)
    [(first_time, last_time, newest_first)] = fetch(
        "SELECT min(time), max(time), covar_pop(position, date_part('epoch', time)) < 0 FROM staged_entry"
    )
    params = {"account": account.pk, "evidence": evidence.pk, "from_file": from_file}
    added, keys = _insert("mirror_ledgerentry", "staged_entry", _ENTRY_COLUMNS, "entry_id", params, newest_first)
    finer = execute(
        """INSERT INTO mirror_chain AS chain (account_id, asset, wallet, shown_decimals)
        SELECT %(account)s, asset, wallet, max(greatest(scale(amount), scale(fee), scale(balance)))
        FROM staged_entry GROUP BY asset, wallet
        ON CONFLICT (account_id, asset, wallet) DO UPDATE SET shown_decimals = excluded.shown_decimals
        WHERE excluded.shown_decimals > chain.shown_decimals""",
        params,
    )
    conflicts = 0
    if added < read:
        # An export books Earn under the plain asset in another wallet, where the API adds a suffix.
        conflicts = _keep_conflicts(
            account,
            evidence,
            "entry_id",
            ("asset", "refid", "amount", "fee", "balance"),
            r"""staged_entry new JOIN mirror_ledgerentry old USING (entry_id) WHERE old.account_id = %(account)s
            AND (old.amount <> new.amount OR old.fee <> new.fee OR old.balance <> new.balance
                OR regexp_replace(old.asset, '\d*\.[A-Z]+$', '') <> regexp_replace(new.asset, '\d*\.[A-Z]+$', '')
                AND old.raw_asset <> new.raw_asset)""",
        )
    note_changes(account, Change.Topic.ENTRY, keys)
    if finer:  # tolerances may rest on the decimals that the ledger shows
        note_changes(account, Change.Topic.EVERYTHING)
    return Loaded(read, added, conflicts, first_time, last_time)


def _trade_rows(trades: Iterable[records.Trade], names: Names) -> Iterator[tuple[Any, ...]]:
    asset = cache(names.asset)

    @cache
    def market(symbol: str) -> tuple[str, str, str, str]:
        base, quote = names.pair(symbol) or ("", "")
        return names.market(symbol), base, quote, names.kind(base)

    for t in trades:
        version = t.revision * 4 + _STATUS_RANK.get(t.status, 1)
        yield (
            *(t.source, t.trade_id, t.revision, version, t.status, t.order_id, t.symbol, *market(t.symbol), t.side),
            *(t.quantity, t.price, t.amount, t.fee, asset(t.fee_asset), t.margin, t.quote_sized),
            *(t.executed_at, t.revised_at, _json(t.extra)),
        )


def _entry_rows(entries: Iterable[records.LedgerEntry], names: Names) -> Iterator[tuple[Any, ...]]:
    asset = cache(names.asset)
    for position, e in enumerate(entries):
        yield (
            *(e.entry_id, e.refid, e.time, position, e.type, e.subtype, e.aclass, e.asset, asset(e.asset), e.wallet),
            *(e.amount, e.fee, e.balance, _json(e.extra)),
        )


def _json(extra: records.Extra) -> str | None:
    return msgspec.json.encode(extra).decode() if extra else None


def _insert(
    table: str, staged: str, columns: str, key: str, params: dict[str, Any], newest_first: bool = False
) -> tuple[int, set[str] | None]:
    """Returns how many rows were new, and their keys unless there are too many to be worth listing."""
    [(added, keys)] = fetch(f"WITH {_insertion(table, staged, columns, key, newest_first)}", params)
    analyze_after(added, table)
    return added, set(keys) if added <= MOST_KEYS else None


def _insert_in_parts(
    part: list[tuple[Any, ...]], rest: Iterator[tuple[Any, ...]], params: dict[str, Any]
) -> tuple[int, int, set[str] | None]:
    """Reading trades costs about what inserting them does, so each part is read while the last is inserted."""
    stage("staged_trade", _TRADE_COLUMNS, ())
    sql = f"""WITH whole AS (INSERT INTO staged_trade TABLE staged_part),
        {_insertion("mirror_trade", "staged_part", _TRADE_COLUMNS, "trade_id")}"""
    read, added, keys = 0, 0, set()
    while part:
        stage("staged_part", _TRADE_COLUMNS, ())
        read += copy_rows("staged_part", part)
        part, [(new, new_keys)] = fetch_during(lambda: list(islice(rest, PART_ROWS)), sql, params)
        added += new
        if added <= MOST_KEYS:
            keys.update(new_keys)
    analyze_after(read, "staged_trade (trade_id, version)")
    analyze_after(added, "mirror_trade")
    return read, added, keys if added <= MOST_KEYS else None


def _insertion(table: str, staged: str, columns: str, key: str, newest_first: bool = False) -> str:
    """The rest of a WITH statement."""
    names = ", ".join(column.split()[0] for column in columns.split(","))
    values = names.replace("position", "-position") if newest_first else names
    return f"""added AS (
        INSERT INTO {table} (account_id, evidence_id, from_file, {names})
        SELECT %(account)s, %(evidence)s, %(from_file)s, {values} FROM {staged}
        ON CONFLICT DO NOTHING RETURNING {key}
    ) SELECT count(*), ARRAY(SELECT {key} FROM added LIMIT {MOST_KEYS}) FROM added"""


def _differs_beyond_precision(column: str) -> str:
    """Exports and replies round a trade differently. Under four decimals, a short figure is exact, not rounded."""
    old, new = f"old.{column}", f"new.{column}"
    return f"abs({old} - {new}) * 2 > 0.1 ^ greatest(least(scale({old}), scale({new})), 4)"


def _keep_conflicts(account: Account, evidence: Evidence, key: str, figures: tuple[str, ...], pairs: str) -> int:
    kept, offered = (
        "jsonb_build_object(" + ", ".join(f"'{name}', {side}.{name}::text" for name in figures) + ")"
        for side in ("old", "new")
    )
    count = execute(
        f"""INSERT INTO mirror_recordconflict (account_id, evidence_id, record_id, kept, offered, digest, seen_at)
        SELECT %(account)s, %(evidence)s, {key}, {kept}, {offered}, md5({offered}::text), %(now)s FROM {pairs}
        ON CONFLICT DO NOTHING""",
        {"account": account.pk, "evidence": evidence.pk, "now": timezone.now()},
    )
    if count:
        note_changes(account, Change.Topic.CONFLICT)
    return count
