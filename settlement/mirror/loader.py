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
from settlement.db import Params, analyze_after, copy_rows, execute, fetch, fetch_during, stage
from settlement.mirror import precedence, set_aside
from settlement.mirror.changes import MAX_KEYS, record_changes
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
        read = stage("staged_trade", _TRADE_COLUMNS, first)
        added, keys = _insert("mirror_trade", "staged_trade", _TRADE_COLUMNS, "trade_id", params)
    else:
        read, added, keys = _insert_in_parts(first, rows, params)
    conflicts = 0
    if met := precedence.meets_other_side(precedence.TRADES, "staged_trade", params):
        conflicts = precedence.keep_file_conflicts(precedence.TRADES, "staged_trade", params)
        dropped = precedence.drop_outranked_trades(params)
        if from_file:
            added -= dropped
        else:  # a file's row may have stood in the place of Kraken's
            more, more_keys = _insert(
                "mirror_trade",
                "staged_trade",
                _TRADE_COLUMNS,
                "trade_id",
                params,
            )
            added, keys = (
                added + more,
                None if keys is None or more_keys is None else keys | more_keys,
            )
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
    if added < read:
        figures = ("market", "side", "quantity", "price", "amount", "fee", "fee_asset")
        differs = " OR ".join(precedence.TRADES.differs[name] for name in figures)
        pairs = (
            f"staged_trade new JOIN mirror_trade old USING (trade_id, version) WHERE ({differs})"
        )
        conflicts += _keep_conflicts("trade_id", figures, pairs, params)
    if from_file and added:
        set_aside.review_trades(account, keys)
    if from_file and (added or conflicts):
        precedence.reread_trades(account, params)
    if conflicts or met:
        record_changes(account, Change.Topic.CONFLICT)
    record_changes(account, Change.Topic.TRADE, keys)
    return Loaded(
        read,
        added,
        conflicts,
        *fetch("SELECT min(executed_at), max(executed_at) FROM staged_trade")[0],
    )


@transaction.atomic
def store_entries(
    account: Account,
    entries: Iterable[records.LedgerEntry],
    evidence: Evidence,
    *,
    from_file: bool = False,
) -> Loaded:
    read = stage("staged_entry", _ENTRY_COLUMNS, _entry_rows(entries, names_for(account)))
    lock(account, Lock.LEDGER)
    [(first_time, last_time, newest_first)] = fetch(
        (
            "SELECT min(time), max(time), covar_pop(position, date_part('epoch',"
            " time)) < 0 FROM staged_entry"
        ),
    )
    params = _params(account, evidence, from_file)
    added, keys = _insert(
        "mirror_ledgerentry",
        "staged_entry",
        _ENTRY_COLUMNS,
        "entry_id",
        params,
        newest_first,
    )
    conflicts, moved = 0, False
    if added < read:
        if precedence.meets_other_side(precedence.ENTRIES, "staged_entry", params):
            conflicts = precedence.keep_file_conflicts(precedence.ENTRIES, "staged_entry", params)
            if not from_file:
                replaced, moved = precedence.replace_outranked_entries(
                    _names(_ENTRY_COLUMNS),
                    newest_first,
                    params,
                )
                added, keys = added + len(replaced), None if keys is None else keys | replaced
        differs = "old.amount <> new.amount OR old.fee <> new.fee OR old.balance <> new.balance"
        pairs = f"""staged_entry new JOIN mirror_ledgerentry old USING (entry_id)
            WHERE ({differs} OR {precedence.ENTRIES.differs["asset"]})"""
        conflicts += _keep_conflicts(
            "entry_id",
            ("asset", "refid", "amount", "fee", "balance"),
            pairs,
            params,
        )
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
    stored = """WHERE EXISTS (
        SELECT FROM mirror_ledgerentry WHERE account_id = %(account)s AND asset = shown.asset AND wallet = shown.wallet
        AND NOT set_aside
    )"""
    changed = execute(
        f"""INSERT INTO mirror_chain AS chain (account_id, from_file, asset, wallet, shown_decimals)
        SELECT %(account)s, %(from_file)s, shown.* FROM (
            SELECT asset, wallet, max(greatest(scale(amount), scale(fee), scale(balance)))
            FROM staged_entry GROUP BY asset, wallet
        ) shown {stored if params["from_file"] else ""}
        ON CONFLICT (account_id, asset, wallet) DO UPDATE
        SET shown_decimals = excluded.shown_decimals, from_file = excluded.from_file
        WHERE (NOT excluded.from_file, excluded.shown_decimals) > (NOT chain.from_file, chain.shown_decimals)""",
        params,
    )
    return bool(changed)


def _trade_rows(trades: Iterable[records.Trade], names: Names) -> Iterator[tuple[Any, ...]]:
    asset = cache(names.asset)

    @cache
    def market(symbol: str) -> tuple[str, str, str, str]:
        base, quote = names.pair(symbol) or ("", "")
        return names.market(symbol), base, quote, names.kind(base)

    for t in trades:
        version = t.revision * 4 + _STATUS_RANK.get(t.status, 1)
        yield (
            t.source,
            t.trade_id,
            t.revision,
            version,
            t.status,
            t.order_id,
            t.symbol,
            *market(t.symbol),
            t.side,
            t.quantity,
            t.price,
            t.amount,
            t.fee,
            asset(t.fee_asset),
            t.margin,
            t.quote_sized,
            t.executed_at,
            t.revised_at,
            _json(t.extra),
        )


def _entry_rows(entries: Iterable[records.LedgerEntry], names: Names) -> Iterator[tuple[Any, ...]]:
    asset = cache(names.asset)
    for position, e in enumerate(entries):
        yield (
            e.entry_id,
            e.refid,
            e.time,
            position,
            e.type,
            e.subtype,
            e.aclass,
            e.asset,
            asset(e.asset),
            e.wallet,
            e.amount,
            e.fee,
            e.balance,
            _json(e.extra),
        )


def _json(extra: records.Extra) -> str | None:
    return msgspec.json.encode(extra).decode() if extra else None


def _insert(
    table: str,
    staged: str,
    columns: str,
    key: str,
    params: Params,
    newest_first: bool = False,
) -> tuple[int, set[str] | None]:
    """Returns how many rows were new, and their keys unless there are too many to be worth listing."""
    [(added, keys)] = fetch(f"WITH {_insertion(table, staged, columns, key, newest_first)}", params)
    analyze_after(added, table)
    return added, set(keys) if added <= MAX_KEYS else None


def _insert_in_parts(
    part: list[tuple[Any, ...]],
    rest: Iterator[tuple[Any, ...]],
    params: Params,
) -> tuple[int, int, set[str] | None]:
    """Reading trades costs about what inserting them does, so each part is read while the last is
    inserted.
    """
    stage("staged_trade", _TRADE_COLUMNS, ())
    sql = f"""WITH whole AS (INSERT INTO staged_trade TABLE staged_part),
        {_insertion("mirror_trade", "staged_part", _TRADE_COLUMNS, "trade_id")}"""
    read, added, keys = 0, 0, set()
    while part:
        stage("staged_part", _TRADE_COLUMNS, ())
        read += copy_rows("staged_part", part)
        part, [(new, new_keys)] = fetch_during(lambda: list(islice(rest, PART_ROWS)), sql, params)
        added += new
        if added <= MAX_KEYS:
            keys.update(new_keys)
    analyze_after(read, "staged_trade (trade_id, version)")
    analyze_after(added, "mirror_trade")
    return read, added, keys if added <= MAX_KEYS else None


def _insertion(table: str, staged: str, columns: str, key: str, newest_first: bool = False) -> str:
    """The rest of a WITH statement."""
    names = ", ".join(_names(columns))
    values = names.replace("position", "-position") if newest_first else names
    in_view = set_aside.TRADE_IN_VIEW if table == "mirror_trade" else set_aside.ENTRY_IN_VIEW
    return f"""added AS (
        INSERT INTO {table} (account_id, evidence_id, from_file, set_aside, {names})
        SELECT %(account)s, %(evidence)s, %(from_file)s, {in_view}, {values} FROM {staged}
        ON CONFLICT DO NOTHING RETURNING {key}
    ) SELECT count(*), ARRAY(SELECT {key} FROM added LIMIT {MAX_KEYS}) FROM added"""


def _keep_conflicts(key: str, figures: tuple[str, ...], pairs: str, params: Params) -> int:
    """Between two rows of one rank, both Kraken's or both from files, the first counts."""
    kept, offered = precedence.figures_of("old", figures), precedence.figures_of("new", figures)
    return execute(
        f"""INSERT INTO mirror_recordconflict
            (account_id, evidence_id, from_file, record_id, kept, offered, digest, seen_at)
        SELECT %(account)s, %(evidence)s, %(from_file)s, {key}, {kept}, {offered}, md5({offered}::text), %(now)s
        FROM {pairs} AND old.account_id = %(account)s AND old.from_file = %(from_file)s ON CONFLICT DO NOTHING""",
        params,
    )


def _params(account: Account, evidence: Evidence, from_file: bool) -> Params:
    views = set_aside.view_params(set_aside.views(account) if from_file else {})
    return {
        "account": account.pk,
        "evidence": evidence.pk,
        "from_file": from_file,
        "now": timezone.now(),
        **views,
    }


def _names(columns: str) -> list[str]:
    return [column.split()[0] for column in columns.split(",")]
