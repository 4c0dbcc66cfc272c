"""Ledgers, trades, deposits and withdrawals, by page or by export.

Kraken takes whole seconds, so a window is widened to them: it may return more than was asked, never
less.
"""

from collections.abc import Callable, Iterable
from datetime import datetime
from typing import Any, BinaryIO, Literal, TypeVar

from kraken_gateway.errors import Unreadable
from kraken_gateway.fields import Row, epoch, listed
from kraken_gateway.records import Export, Funding, LedgerEntry, Page, Reply, Trade
from kraken_gateway.replies import parse_funding, parse_ledger, parse_trades
from kraken_gateway.rest import RestClient, next_cursor

T = TypeVar("T")
MAX_IDS = 20
_REBASED = {"rebase_multiplier": "rebased"}
_FUNDING_CALLS = {"deposit": "DepositStatus", "withdrawal": "WithdrawStatus"}


class HistoryCalls(RestClient):
    def ledgers(
        self,
        *,
        start: datetime | None,
        end: datetime,
        cursor: str | None = None,
        wallet: str | None = None,
        of_type: str | None = None,
    ) -> Reply[Page[LedgerEntry]]:
        """Entries after `start` and up to `end`, newest first.

        Kraken's rows name no wallet: the caller knows it.
        """
        params = window(start, end, cursor) | _REBASED | {"type": of_type}
        return self._ask("Ledgers", params, paged("ledger", parse_ledger, cursor), wallet=wallet)

    def trades_history(
        self,
        *,
        start: datetime | None,
        end: datetime,
        cursor: str | None = None,
        wallet: str | None = None,
    ) -> Reply[Page[Trade]]:
        params = window(start, end, cursor) | _REBASED | {"consolidate_taker": False, "limit": 100}
        return self._ask(
            "TradesHistory",
            params,
            paged("trades", parse_trades, cursor),
            wallet=wallet,
        )

    def query_ledgers(
        self,
        ids: Iterable[str],
        wallet: str | None = None,
    ) -> Reply[list[LedgerEntry]]:
        return self._ask(
            "QueryLedgers",
            {"id": id_list(ids, MAX_IDS)} | _REBASED,
            parse_ledger,
            wallet=wallet,
        )

    def query_trades(self, ids: Iterable[str], wallet: str | None = None) -> Reply[list[Trade]]:
        return self._ask(
            "QueryTrades",
            {"txid": id_list(ids, MAX_IDS)} | _REBASED,
            parse_trades,
            wallet=wallet,
        )

    def funding_status(
        self,
        kind: Literal["deposit", "withdrawal"],
        *,
        start: datetime | None,
        end: datetime,
        cursor: str | None = None,
    ) -> Reply[Page[Funding]]:
        def parse(result: Any) -> Page[Funding]:
            following = Row(result, "page").text("next_cursor") if isinstance(result, dict) else ""
            return _page(parse_funding(kind, result), following or None, cursor)

        params = {
            "start": start and str(epoch(start)),
            "end": str(epoch(end, round_up=True)),
            "cursor": cursor or True,
        }
        return self._ask(_FUNDING_CALLS[kind], params, parse)

    def add_export(
        self,
        report: str,
        *,
        start: datetime | None,
        end: datetime,
        description: str,
    ) -> Reply[str]:
        """Order a CSV of "ledgers" or "trades"; with no start, from the beginning."""
        params = {
            "report": report,
            "format": "CSV",
            "description": description,
            # unset, it would be the first of this month
            "starttm": max(epoch(start), 1) if start else 1,
            "endtm": epoch(end, round_up=True),
        }
        return self._ask("AddExport", params, lambda result: Row(result, "export").word("id"))

    def export_status(self, report: str) -> Reply[list[Export]]:
        return self._ask("ExportStatus", {"report": report}, _exports)

    def retrieve_export(self, export_id: str, into: BinaryIO) -> Reply[int]:
        """Stream the ZIP into a file and give its size.

        After a failure the file may hold a part.
        """
        return self._ask("RetrieveExport", {"id": export_id}, _zip_size, zip_into=into)

    def remove_export(self, export_id: str, finished: bool) -> Reply[bool]:
        action = "delete" if finished else "cancel"
        params = {"id": export_id, "type": action}
        return self._ask("RemoveExport", params, lambda result: Row(result, "export").flag(action))


def window(start: datetime | None, end: datetime, cursor: str | None) -> dict[str, Any]:
    return {
        "start": start and epoch(start),
        "end": epoch(end, round_up=True),
        "with_cursor": True,
        "cursor": cursor,
    }


def id_list(ids: Iterable[str], limit: int) -> str:
    ids = list(ids)
    if not 1 <= len(ids) <= limit:
        raise ValueError(f"Kraken takes 1 to {limit} ids in a call, not {len(ids)}.")
    return ",".join(ids)


def paged(
    name: str,
    parse: Callable[[Any], list[T]],
    cursor: str | None,
) -> Callable[[Any], Page[T]]:
    def parse_page(result: Any) -> Page[T]:
        page = Row(result, "page")
        rows = parse(page.fields.get(name))
        # Were cursors ignored, the first page would pass for the whole window.
        if "cursor" not in page.fields and (page.maybe(page.count, "count") or 0) > len(rows) > 0:
            raise Unreadable("page: count promises more rows, but there is no cursor")
        return _page(rows, next_cursor(result), cursor)

    return parse_page


def _page(rows: list[T], following: str | None, cursor: str | None) -> Page[T]:
    if following is not None and following == cursor:
        raise Unreadable("page: the cursor did not move")
    return Page(rows, following)


def _exports(result: Any) -> list[Export]:
    return [
        Export(
            export_id=row.word("id"),
            report=row.text("report"),
            description=row.text("descr"),
            status=row.word("status").lower(),
            created_at=row.seconds_if_set("createdtm"),
            completed_at=row.seconds_if_set("completedtm"),
            data_start=row.seconds_if_set("datastarttm"),
            data_end=row.seconds_if_set("dataendtm"),
        )
        for row in listed(result, "export")
    ]


def _zip_size(result: Any) -> int:
    if type(result) is not int:
        raise Unreadable("export: expected a ZIP file")
    return result
