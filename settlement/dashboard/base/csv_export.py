"""A list as a CSV file: every row that its filters leave."""

from typing import Any, cast

from django.db.models import QuerySet
from django.http import HttpResponse, StreamingHttpResponse
from django.utils.http import content_disposition_header

from accounts.errors import BadInput
from settlement.dashboard.base.filters import FilterForm
from settlement.dashboard.base.views import Visit
from settlement.reports.downloads import CSV
from settlement.reports.files import file_name
from settlement.reports.tables import Columns, export_csv


def named(*attributes: str) -> dict[str, str]:
    """Columns that are headed by the attribute that they show."""
    return {name: name for name in attributes}


def export(
    visit: Visit,
    name: str,
    form: FilterForm,
    rows: QuerySet[Any],
    columns: Columns,
) -> HttpResponse:
    """A filter that cannot be read is refused, since an empty file would say that nothing matches."""
    if not form.is_valid():
        causes = " ".join(
            f"{form[field].label}: {errors[0]}" for field, errors in form.errors.items()
        )
        raise BadInput("invalid_filter", f"Nothing was exported. {causes}")
    disposition = content_disposition_header(True, file_name(name, visit.account, suffix="csv"))
    chunks = export_csv(columns, form.narrow(rows))
    return cast(
        HttpResponse,
        StreamingHttpResponse(chunks, CSV, headers={"Content-Disposition": disposition}),
    )
