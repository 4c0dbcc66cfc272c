"""The export calls: a ZIP of one CSV or TSV, in the 2026 layout."""

import csv
import io
import zipfile
from collections.abc import Iterator
from decimal import Decimal

from kraken_gateway.sandbox.model.basics import Json, Refusal, as_datetime, moment, now
from kraken_gateway.sandbox.model.markets import FIAT
from kraken_gateway.sandbox.model.state import Export
from kraken_gateway.sandbox.wire.account_data import entry_row, trade_row
from kraken_gateway.sandbox.wire.calls import Call, Endpoint

COLUMNS = {
    "ledgers": "txid,refid,time,type,subtype,aclass,subclass,asset,wallet,amount,fee,balance",
    "trades": (
        "txid,ordertxid,pair,aclass,subclass,time,type,ordertype,price,cost,fee,vol,margin,misc,"
        "ledgers,posttxid,posstatuscode,cprice,ccost,cfee,cvol,cmargin,net,trades"
    ),
}


def add_export(call: Call) -> Json:
    params, at = call.params, now()
    month_start = moment(as_datetime(at).replace(day=1, hour=0, minute=0, second=0, microsecond=0))
    export = Export(
        id=call.firm.ids.code(4),
        wallet=call.key.account.main,
        report=params.choice("report", COLUMNS),
        description=params.text("description"),
        format=params.choice("format", ("CSV", "TSV"), "CSV"),
        start=max(params.integer("starttm", int(month_start)), call.key.query_from),
        end=params.integer("endtm", int(at)),
        created_at=at,
        ready_at=at + Decimal(str(call.firm.behaviour.export_delay_seconds)),
    )
    call.firm.exports[export.id] = export
    return {"id": export.id}


def _status(export: Export) -> str:
    if now() >= export.ready_at:
        return "Processed"
    return "Queued" if now() < (export.created_at + export.ready_at) / 2 else "Processing"


def export_status(call: Call) -> list[Json]:
    report = call.params.choice("report", COLUMNS)
    return [
        {
            "id": export.id,
            "descr": export.description,
            "format": export.format,
            "report": report,
            "subtype": "all",
            "status": _status(export),
            "fields": "all",
            "createdtm": str(int(export.created_at)),
            "starttm": str(int(export.created_at)),
            "completedtm": str(int(export.ready_at)) if _status(export) == "Processed" else "0",
            "datastarttm": str(export.start),
            "dataendtm": str(export.end),
            "asset": "all",
        }
        for export in call.firm.exports.values()
        if export.report == report and export.wallet is call.key.account.main
    ]


def _find(call: Call) -> Export:
    export = call.firm.exports.get(call.params.text("id"))
    if export is None or export.wallet is not call.key.account.main:
        raise call.params.invalid("id")
    return export


def _covers(export: Export, at: Decimal) -> bool:
    return export.start <= int(at) <= export.end and at <= export.ready_at


def _ledger_rows(export: Export) -> Iterator[Json]:
    for entry in export.wallet.ledger.rows:
        if _covers(export, entry.time) and entry.id not in export.wallet.unpublished:
            yield entry_row(entry) | {
                "txid": entry.id,
                "time": f"{as_datetime(entry.time):%Y-%m-%d %H:%M:%S}",
                "subclass": "fiat" if entry.asset in FIAT else "crypto",
                "asset": entry.asset,
                "wallet": "spot / main",
            }


def _trade_rows(export: Export) -> Iterator[Json]:
    for trade in export.wallet.trades.rows:
        if _covers(export, trade.time):
            yield trade_row(trade, with_entries=False) | {
                "txid": trade.id,
                "pair": trade.pair.name,
                "subclass": "crypto",
                "time": f"{as_datetime(trade.time):%Y-%m-%d %H:%M:%S.%f}"[:-2],
                "ledgers": ",".join(trade.entry_ids),
            }


def retrieve_export(call: Call) -> bytes:
    export = _find(call)
    if _status(export) != "Processed":
        raise Refusal("EExport:Not ready")
    table, archive = io.StringIO(), io.BytesIO()
    delimiter = "," if export.format == "CSV" else "\t"
    writer = csv.DictWriter(
        table,
        COLUMNS[export.report].split(","),
        extrasaction="ignore",
        delimiter=delimiter,
    )
    writer.writeheader()
    writer.writerows(_ledger_rows(export) if export.report == "ledgers" else _trade_rows(export))
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as bundle:
        bundle.writestr(f"{export.report}.{export.format.lower()}", table.getvalue())
    return archive.getvalue()


def remove_export(call: Call) -> Json:
    export = _find(call)
    action = call.params.choice(
        "type",
        ("delete",) if _status(export) == "Processed" else ("cancel",),
    )
    del call.firm.exports[export.id]
    return {action: True}


ENDPOINTS = {
    "AddExport": Endpoint(add_export, ("export-data",)),
    "ExportStatus": Endpoint(export_status, ("export-data",)),
    "RetrieveExport": Endpoint(retrieve_export, ("export-data",)),
    "RemoveExport": Endpoint(remove_export, ("export-data",)),
}
