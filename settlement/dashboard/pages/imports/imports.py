"""Uploading a file, seeing what it would do, and then importing it or not."""

from collections.abc import Callable
from datetime import datetime
from functools import partial
from typing import Any

from django.http import HttpResponse, QueryDict
from django.shortcuts import get_object_or_404
from django.urls import path

from accounts.errors import BadInput
from accounts.models import Role
from settlement.dashboard.base.navigation import Entry
from settlement.dashboard.base.paging import paginate
from settlement.dashboard.base.views import Visit, action, form_page
from settlement.dashboard.pages.imports.forms import OptionsForm, ReadingForm, UploadForm, reworded
from settlement.imports import uploads
from settlement.imports.models import Upload
from settlement.imports.options import remembered_options, set_options
from settlement.imports.readers.options import BOOK_COLUMNS
from settlement.lists.imports import IMPORTS

_HELD = (Upload.State.PREVIEWED, Upload.State.REFUSED)
# A stored JSON object loses its order.
_FIELD_ORDER = ("line", "entry_id", "refid", *BOOK_COLUMNS)


@form_page
def imports(visit: Visit) -> HttpResponse:
    form = UploadForm(sent := _sent(visit), visit.request.FILES if sent is not None else None)
    if form.is_valid():
        file = form.cleaned_data["file"]
        send = partial(
            uploads.upload_file,
            account=visit.account,
            file=file,
            name=file.name,
            period=form.period(),
        )
        if upload := _read(visit, partial(send, preview=True)):
            if upload.state in (Upload.State.IMPORTING, Upload.State.IMPORTED):
                visit.done("This very file has already been imported, so nothing was added.")
            return visit.redirect("import", upload.pk)
    return visit.render(
        "dashboard/imports/list.html",
        status=400 if form.is_bound else 200,
        upload_form=form,
        zone=remembered_options(visit.account)["time_zone"],
        uploads=paginate(visit.request, IMPORTS.rows(visit), *IMPORTS.ordering),
    )


@form_page
def one_import(visit: Visit, pk: int) -> HttpResponse:
    upload = _find(visit, pk)
    form = ReadingForm(_sent(visit), upload)
    if form.is_valid():
        preview = partial(
            uploads.preview_again,
            upload=upload,
            options=form.options(),
            period=form.new_period(),
        )
        if _read(visit, preview):
            return visit.redirect("import", pk)
    return visit.render(
        "dashboard/imports/import.html",
        status=400 if form.is_bound else 200,
        upload=upload,
        reading=form if upload.state in _HELD and visit.may[Role.OPERATOR] else None,
        documents=[_shown(document) for document in upload.documents],
        problems=[problem | {"cause": reworded(problem["cause"])} for problem in upload.problems],
    )


@action
def confirm(visit: Visit, pk: int) -> HttpResponse:
    upload = _read(visit, partial(uploads.confirm, upload=_find(visit, pk)))
    if upload and upload.pk != pk:
        visit.done("This very file was imported meanwhile, so nothing was added.")
    elif upload and upload.state == Upload.State.IMPORTED:
        visit.done(f"Imported {upload.name}. Its breaks, if any, follow at the next check.")
    return visit.redirect("import", upload.pk if upload else pk)


@action
def discard(visit: Visit, pk: int) -> HttpResponse:
    upload = uploads.discard(actor=visit.actor, upload=_find(visit, pk))
    visit.done(f"Discarded {upload.name}. Nothing in it counts.")
    return visit.redirect("imports")


@action
def withdraw(visit: Visit, pk: int) -> HttpResponse:
    upload = uploads.withdraw(
        actor=visit.actor,
        upload=_find(visit, pk),
        reason=visit.request.POST.get("reason", ""),
    )
    visit.done(f"Withdrew {upload.name}. The books are now what the other imports say.")
    return visit.redirect("import", pk)


@form_page
def options(visit: Visit) -> HttpResponse:
    visit.actor.require(Role.OPERATOR, visit.account)
    form = OptionsForm(_sent(visit), initial=remembered_options(visit.account))
    if form.is_valid():
        try:
            set_options(actor=visit.actor, account=visit.account, options=form.options())
        except BadInput as refusal:
            _tell(visit, refusal)
        else:
            visit.done("Saved. Files that are already uploaded stay as they were read.")
            return visit.redirect("imports")
    return visit.render(
        "dashboard/imports/options.html",
        status=400 if form.is_bound else 200,
        form=form,
    )


def _find(visit: Visit, pk: int) -> Upload:
    return get_object_or_404(visit.account.uploads, pk=pk)


def _sent(visit: Visit) -> QueryDict | None:
    if visit.request.method != "POST":
        return None
    visit.actor.require(Role.OPERATOR, visit.account)
    return visit.request.POST


def _read(visit: Visit, step: Callable[..., Upload]) -> Upload | None:
    """A refused file is kept, and its own page says why.

    Any other bad input is told here, and gives None.
    """
    try:
        return step(actor=visit.actor)
    except BadInput as refusal:
        if "id" in refusal.details:
            return _find(visit, refusal.details["id"])
        _tell(visit, refusal)
        return None


def _tell(visit: Visit, refusal: BadInput) -> None:
    visit.refused(BadInput(refusal.code, reworded(str(refusal))))


def _shown(document: dict[str, Any]) -> dict[str, Any]:
    rows = document["first_rows"]
    filled = {
        name
        for row in rows
        for name, value in row.items()
        if value not in (None, "") and value is not False
    }
    names = sorted(filled, key=_place)
    period = [
        document[end] and datetime.fromisoformat(document[end])
        for end in ("period_start", "period_end")
    ]
    return document | {
        "period": period,
        "columns": sorted(document["columns"].items(), key=lambda pair: _place(pair[0])),
        "names": names,
        "first_rows": [[row.get(name) for name in names] for row in rows],
    }


def _place(name: str) -> tuple[int, str]:
    return _FIELD_ORDER.index(name) if name in _FIELD_ORDER else len(_FIELD_ORDER), name


_ROUTE = "a/<slug:slug>/imports/"
urlpatterns = [
    path(_ROUTE, imports, name="imports"),
    path(f"{_ROUTE}options/", options, name="import_options"),
    path(f"{_ROUTE}<int:pk>/", one_import, name="import"),
    path(f"{_ROUTE}<int:pk>/confirm/", confirm, name="confirm_import"),
    path(f"{_ROUTE}<int:pk>/discard/", discard, name="discard_import"),
    path(f"{_ROUTE}<int:pk>/withdraw/", withdraw, name="withdraw_import"),
]
navigation = [Entry("Imports", "imports", icon="imports", order=76)]
