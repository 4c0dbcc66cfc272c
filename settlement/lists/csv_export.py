"""A whole list as a CSV download."""

from collections.abc import Iterable
from typing import Any

from django.http import StreamingHttpResponse
from django.utils.http import content_disposition_header

from settlement.reports.downloads import CSV
from settlement.reports.files import file_name
from settlement.reports.tables import Columns, export_csv


def named(*attributes: str) -> dict[str, str]:
    """Columns that are headed by the attribute that they show."""
    return {name: name for name in attributes}


def csv_download(*name_parts: Any, columns: Columns, rows: Iterable[Any]) -> StreamingHttpResponse:
    """Streams the rows, so a list of any length takes little memory."""
    disposition = content_disposition_header(True, file_name(*name_parts, suffix="csv"))
    headers = {"Content-Disposition": disposition}
    return StreamingHttpResponse(export_csv(columns, rows), CSV, headers=headers)
