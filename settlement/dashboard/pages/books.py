"""The firm's books, what each row is matched to, and matching by hand."""

from collections.abc import Iterable, Iterator
from typing import Any

from django import forms
from django.db.models import QuerySet
from django.http import HttpResponse, QueryDict
from django.shortcuts import get_object_or_404
from django.urls import path

from accounts.errors import BadInput, Forbidden, Refusal
from accounts.models import Account
from settlement.dashboard.base.filters import FilterForm
from settlement.dashboard.base.navigation import Entry
from settlement.dashboard.base.paging import PAGE_SIZE
from settlement.dashboard.base.views import Visit, form_page, page
from settlement.dashboard.presenters.match_candidates import trades_for
from settlement.dashboard.presenters.search import MAX_OF_A_KIND, Hit, spellings
from settlement.dashboard.presenters.wording import trade_in_words
from settlement.imports import manual_matches
from settlement.imports.books import keys_of
from settlement.imports.models import BookRow
from settlement.lists.books import BOOK_ROWS
from settlement.mirror.reference import names_for
from settlement.reconcile.checks.books.findings import trade_subject
from settlement.reconcile.matching.comparison import differences
from settlement.reconcile.matching.match import match_of
from settlement.reconcile.models import Break

_HOW = {
    "trade_id": "By trade id",
    "order_id": "By order id",
    "attributes": "By symbol, side, quantity and time",
    "manual": "By hand",
}


class BookFilterForm(FilterForm):
    listing = BOOK_ROWS
    shown = ("ref", "trade_id", "symbol", "side", "since", "until", "upload")
    filter_names = {"upload": "import_id"}
    refusals = {"upload": "This account has no such import."}
    upload = forms.IntegerField(label="Import", required=False, min_value=1)


def _subjects(row: BookRow) -> list[str]:
    return [row.key, trade_subject(row.trade_id)]


def _disagreeing(account: Account, subjects: Iterable[str]) -> QuerySet[Break]:
    return account.breaks.filter(found_by="books", present=True, subject__in=subjects)


@page
def books(visit: Visit) -> HttpResponse:
    form = BookFilterForm(visit)
    shown = form.page()
    subjects = [subject for row in shown.rows for subject in _subjects(row)]
    breaks = {one.subject: one for one in _disagreeing(visit.account, subjects)}
    names = names_for(visit.account)
    rows = [
        (
            row,
            *(names.pair(row.symbol) or ("", "")),
            next(filter(None, map(breaks.get, _subjects(row))), None),
        )
        for row in shown.rows
    ]
    return visit.render("dashboard/books/list.html", form=form, books=shown, rows=rows)


@page
def export_books(visit: Visit) -> HttpResponse:
    return BookFilterForm(visit).export("books")


@form_page
def book_row(visit: Visit, pk: int) -> HttpResponse:
    account, status = visit.account, 200
    row = get_object_or_404(account.book_rows, pk=pk)
    if visit.request.method == "POST":
        try:
            visit.done(
                f"{_decide(visit, row, visit.request.POST)} Its breaks follow at the next check.",
            )
        except Forbidden:
            raise
        except Refusal as refusal:
            visit.refused(refusal)
            status = refusal.status
        else:
            return visit.redirect("book_row", pk)
    base, quote = names_for(account).pair(row.symbol) or ("", "")
    versions = account.book_rows.filter(key=row.key).select_related("evidence__upload")
    return visit.render(
        "dashboard/books/row.html",
        status=status,
        row=row,
        base=base,
        quote=quote,
        sent=visit.request.POST or visit.request.GET,
        versions=versions.order_by("-id"),
        decisions=list(account.manual_matches.filter(row_key=row.key).order_by("-id")),
        **(_matching(visit, row) if row.current else {}),
    )


def _matching(visit: Visit, row: BookRow) -> dict[str, Any]:
    account = visit.account
    match = match_of(account, row_key=row.key)
    if match is None:
        return {}
    trade_ids = [fill.trade_id for fill in match.fills[:PAGE_SIZE]]
    keys = [one.key for one in match.rows[:PAGE_SIZE]]
    subjects = [*_subjects(row), *keys, *map(trade_subject, trade_ids)]
    offered = trades_for(row) if visit.may["operator"] else []
    compared = match.fills and not match.duplicate
    trades = account.trades.current().filter(trade_id__in=trade_ids)
    others = account.book_rows.filter(key__in=keys, current=True).exclude(pk=row.pk)
    return {
        "match": match,
        "sides": ("Kraken", "Books"),
        "how": _HOW.get(match.how, ""),
        "differing": differences(match.rows, match.fills) if compared else [],
        "trades": trades.order_by("executed_at", "id"),
        "others": others.order_by("id"),
        "breaks": _disagreeing(account, subjects).order_by("-id"),
        "candidates": [
            one for one in offered if match.duplicate or [one.trade.trade_id] != trade_ids
        ],
    }


def _decide(visit: Visit, row: BookRow, sent: QueryDict) -> str:
    actor, reason = visit.actor, sent.get("reason", "")
    if "undo" in sent:
        decisions = {
            str(one.pk): one for one in visit.account.manual_matches.filter(row_key=row.key)
        }
        if (decision := decisions.get(sent.get("undo", ""))) is None:
            raise BadInput("invalid", "This row has no such decision.")
        manual_matches.undo_match(actor=actor, match=decision, reason=reason)
        return f"{row} is matched automatically again."
    if "unmatch" in sent:
        manual_matches.unmatch(actor=actor, row=row, reason=reason)
        return f"{row} now matches nothing."
    picked, typed, order_id = (
        sent.get(name, "").strip() for name in ("candidate", "trade_id", "order_id")
    )
    if picked and typed:
        raise BadInput("invalid_match", "Choose a trade or type an id, not both.")
    manual_matches.match_by_hand(
        actor=actor,
        row=row,
        reason=reason,
        trade_id=picked or typed,
        order_id=order_id,
    )
    return f"Matched {row} with {picked or typed or order_id}."


def find(accounts: list[Account], text: str) -> Iterator[Hit]:
    keys = [key for ref in spellings(text) for key in keys_of(ref, MAX_OF_A_KIND)]
    rows = BookRow.objects.filter(key__in=keys, account__in=accounts, current=True)
    for row in sorted(rows.select_related("account"), key=lambda row: row.pk)[:MAX_OF_A_KIND]:
        yield Hit("Book row", row.ref, trade_in_words(row), row.account, "book_row", (row.pk,))


urlpatterns = [
    path("a/<slug:slug>/books/", books, name="books"),
    path("a/<slug:slug>/books/export.csv", export_books, name="export_books"),
    path("a/<slug:slug>/books/<int:pk>/", book_row, name="book_row"),
]
navigation = [Entry("Books", "books", icon="books", order=73)]
