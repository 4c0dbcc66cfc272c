"""Kraken outranks a file.

A record's rows in the mirror are either all Kraken's or all from files, so no query needs to choose
between them. Once Kraken has sent a trade or a ledger entry, a file's row for that id gives way,
whichever came first. The import still holds the file, and a row that disagrees with Kraken is also
kept as a `RecordConflict`.

In the SQL below, `old` is the row that counts and `new` is the row that is compared with it.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from django.db import transaction
from django.db.models import Min, QuerySet

from accounts.models import Account
from settlement.db import Params, execute, fetch
from settlement.mirror.feeds import ask_reread
from settlement.mirror.models import LedgerEntry, Source, Trade
from settlement.mirror.set_aside import drop_empty_chains

# Reading a REST feed again costs a call for every 50 rows, and the feed is stale until it has
# finished.
MAX_ROWS_REREAD = 5000
REREAD_MARGIN = timedelta(minutes=1)


def beyond_precision(column: str) -> str:
    """Exports and replies round a figure differently.

    Under four decimals, a short figure is exact, not rounded.
    """
    old, new = f"old.{column}", f"new.{column}"
    return f"abs({old} - {new}) * 2 > 0.1 ^ greatest(least(scale({old}), scale({new})), 4)"


def figures_of(row: str, names: Iterable[str]) -> str:
    """A row's figures as a JSON object of strings."""
    return (
        "jsonb_build_object(" + ", ".join(f"'{name}', {row}.{name}::text" for name in names) + ")"
    )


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
        return (
            f"(SELECT * FROM {self.table} WHERE account_id = %(account)s AND from_file ="
            f" {from_file})"
        )


TRADES = Comparison(
    table="mirror_trade",
    key="trade_id",
    differs={
        **{name: beyond_precision(name) for name in ("quantity", "price", "amount", "fee")},
        "side": "old.side <> new.side",
        "market": "old.market <> new.market AND (old.symbol = new.symbol) IS NOT TRUE",
        "fee_asset": (
            "old.fee <> 0 AND old.fee_asset <> new.fee_asset AND '' NOT IN (old.fee_asset,"
            " new.fee_asset)"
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
        "asset": r"""regexp_replace(old.asset, '\d*\.[A-Z]+$', '') <> regexp_replace(new.asset, '\d*\.[A-Z]+$', '')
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
    key, from_file = comparison.key, params["from_file"]
    held = comparison.rows(from_file=not from_file)
    files, kraken = (staged, held) if from_file else (held, staged)
    evidence = "%(evidence)s" if from_file else "new.evidence_id"
    kept, offered = comparison.figures("old"), comparison.figures("new")
    [(count,)] = fetch(
        f"""WITH added AS (INSERT INTO mirror_recordconflict
            (account_id, evidence_id, from_file, record_id, kept, offered, digest, seen_at)
        SELECT %(account)s, {evidence}, true, {key}, {kept}, {offered}, md5({offered}::text), %(now)s
        FROM {files} new JOIN {kraken} old USING ({key}) WHERE {comparison.differing} <> '{{}}'
        AND NOT EXISTS (
            SELECT FROM {kraken} old WHERE old.{key} = new.{key} {comparison.same_row}
            AND {comparison.differing} = '{{}}'
        ) ORDER BY ({kept}->>'version')::bigint ON CONFLICT DO NOTHING RETURNING kept, offered)
        SELECT count(*) FROM added WHERE ((offered->>'version')::bigint < (kept->>'version')::bigint) IS NOT TRUE""",
        params,
    )
    return int(count)


def meets_other_side(comparison: Comparison, staged: str, params: Params) -> bool:
    """Whether a staged id is held from Kraken, when a file is loading, or from a file, when
    Kraken's rows are.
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
        AND trade_id IN (SELECT trade_id FROM staged_trade) {sent_before if params["from_file"] else ""}""",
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
    replaced = fetch(
        f"""UPDATE mirror_ledgerentry entry
        SET from_file = false, set_aside = false, evidence_id = %(evidence)s, ({names}) = ({values})
        FROM staged_entry new JOIN {ENTRIES.rows(from_file=True)} was USING (entry_id) WHERE entry.id = was.id
        RETURNING entry.entry_id, abs(extract(epoch FROM was.time - new.time)) >= 1
            OR (was.asset, was.wallet, was.refid, was.type) <> (new.asset, new.wallet, new.refid, new.type)""",
        params,
    )
    moved = any(moved for _, moved in replaced)
    if moved:
        drop_empty_chains(params)
    return {entry_id for entry_id, _ in replaced}, moved


def reread_after_commit(account: Account, source: Source, since: datetime) -> None:
    """A long import must not hold the feed's row, for which the polls and a payment's last look
    would wait.
    """
    transaction.on_commit(lambda: ask_reread(account, source, since - REREAD_MARGIN), robust=True)


def reread_trades(account: Account, params: Params) -> None:
    """Ask Kraken again about what a file adds or disputes, in case the file is right and the mirror
    is behind.
    """
    # A disputed trade is looked for at Kraken's own time for it, since the file's time may be what
    # is wrong.
    firsts = fetch(
        """SELECT source, min(executed_at) FROM mirror_trade
        WHERE account_id = %(account)s AND from_file AND evidence_id = %(evidence)s GROUP BY source
        UNION ALL SELECT source, min(executed_at) FROM mirror_trade
        WHERE account_id = %(account)s AND source = 'prime' AND trade_id IN (
            SELECT record_id COLLATE "C" FROM mirror_recordconflict
            WHERE account_id = %(account)s AND evidence_id = %(evidence)s
        ) GROUP BY source""",
        params,
    )
    for source, first in firsts:
        if source == "prime":
            reread_after_commit(account, Source.PRIME_TRADES, first)
        else:
            _reread(
                account,
                Source.SPOT_TRADES,
                account.trades.filter(source="spot"),
                "executed_at",
                params,
            )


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
        newest_first = (
            rows.filter(from_file=False).order_by(f"-{time}").values_list(time, flat=True)
        )
        furthest = newest_first[MAX_ROWS_REREAD : MAX_ROWS_REREAD + 1]
        reread_after_commit(account, source, max([first, *furthest]))
