"""The reports through the API and the dashboard."""

import csv
import io
from decimal import Decimal

import pytest
from django.test import Client
from django.urls import reverse
from openpyxl import load_workbook

from accounts.models import Account, AuditEntry
from settlement.api.resources.accounts import Accounts
from settlement.api.views import ListView
from settlement.reports.pack.verifier import verify
from settlement.reports.tables import as_text
from tests.api.routes import LISTS
from tests.api.support import ROOT, Caller, refusal
from tests.reports.support import rows, settle
from tests.world import person

REASON = '=HYPERLINK("x") <b>agreed</b>'


def section(body, title):
    for row in csv.reader(io.StringIO(body.decode(), newline="")):
        if row[0] == "section":
            headings = row
        elif row[0] == title:
            yield dict(zip(headings, row, strict=True))


@pytest.fixture
def batch(world):
    world.firm.overstate_leg("USD", "5")
    return settle(world, override_reason=REASON)


def test_the_api_gives_every_report(world, batch):
    world.firm.amend_trade(world.trade, fee="10")
    world.catch_up(1)
    viewer, path = Caller("viewer"), f"accounts/firm/batches/{batch}/"

    statement = viewer.get(f"{path}statement/").getvalue()
    book = load_workbook(io.BytesIO(viewer.get(f"{path}statement/", format="xlsx").getvalue()))
    pack = viewer.get(f"{path}pack/")
    period = viewer.get(
        "accounts/firm/journal/",
        since="2026-12-01T00:00Z",
        until="2026-12-02T00:00Z",
    )

    [_, usd], [_, payment] = section(statement, "legs"), section(statement, "instructions")
    figures = [Decimal(usd[name]) for name in ("kraken_amount", "our_amount", "difference")]
    assert (figures, usd["proof"]) == ([Decimal("-32017.80"), Decimal("-32012.80"), -5], "mismatch")
    assert [payment[name] for name in ("requested_by", "approved_by", "override_reason")] == [
        "operator",
        "approver",
        f"'{REASON}",
    ]
    assert [(row["revision"], row["netted"]) for row in section(statement, "trades")] == [
        ("0", "true"),
        ("1", "false"),
    ]
    assert [row["kind"] for row in section(statement, "breaks")] == [
        "leg_mismatch",
        "trade_changed",
    ]
    assert {row["transfer_id"] for row in section(statement, "transfers")} == {
        row["refid"] for row in section(statement, "ledger")
    }
    assert (book["Legs"]["C3"].value, book["Instructions"]["G3"].value) == (-32017.8, REASON)
    assert verify(io.BytesIO(pack.getvalue()), pack["Manifest-SHA256"]).context.made_by == "viewer"
    assert period.getvalue() == viewer.get(f"{path}journal/").getvalue()
    assert refusal(viewer.get(f"{path}statement/", format="pdf")) == (400, "invalid")
    backwards = viewer.get(
        "accounts/firm/journal/",
        since="2026-12-02T00:00Z",
        until="2026-12-01T00:00Z",
    )
    assert refusal(backwards) == (400, "invalid_period")


def test_the_dashboard_gives_every_report_to_those_who_may_see_the_account(world, batch, client):
    client.force_login(person("viewer").user)
    stranger = Client()
    stranger.force_login(person("guest", role="").user)
    names = ("statement_csv", "statement_xlsx", "batch_journal", "evidence_pack")
    files = [reverse(name, args=["firm", batch.pk]) for name in names]
    statement, journal = (
        reverse("statement", args=["firm", batch.pk]),
        reverse("period_journal", args=["firm"]),
    )

    page = client.get(statement).content.decode()

    assert all(
        shown in page
        for shown in ("-32,017.80", "&lt;b&gt;agreed", "leg_mismatch", world.trade, *files)
    )
    assert statement in client.get(reverse("reports", args=["firm"])).content.decode()
    for address in [*files, f"{journal}?first=2026-12-01&last=2026-12-01"]:
        reply = client.get(address)
        assert reply["Content-Disposition"].startswith("attachment") and len(reply.getvalue()) > 500
        assert stranger.get(address).status_code == 404
    for query in ("", "first=2026-12-02&last=2026-12-01", "first=2026-12-01&last=9999-12-31"):
        assert client.get(f"{journal}?{query}").status_code == 400


def test_an_admin_sets_the_account_codes_and_the_log_keeps_the_old(db):
    Account.objects.create(slug="firm", name="Firm")
    admin, path = Caller("admin"), "accounts/firm/account-codes/"

    def put(*codes):
        return admin.client.put(ROOT + path, {"codes": codes}, "application/json")

    coin = {"role": "wallet", "asset": "BTC", "code": "1150"}
    assert coin in put(coin).json()["codes"]
    assert refusal(put(coin, coin | {"asset": "XBT"})) == (400, "invalid_code")
    assert refusal(put(coin | {"code": "a\nb"})) == (400, "invalid_code")
    assert coin in admin.get(path).json()["codes"]
    assert coin not in put().json()["codes"]
    assert (
        coin
        in AuditEntry.objects.filter(action="account_codes.changed").latest("id").before["codes"]
    )


def test_every_list_exports_the_rows_of_its_pages_under_its_own_filters(world, batch):
    world.sync()
    admin, filled = Caller("admin"), 0
    for route in LISTS:
        pages = route.call(admin.client, query="limit=1000")
        if pages.status_code == 404:  # it lies under a record
            continue
        exported = rows(route.call(admin.client, query="format=csv").getvalue())
        expected = [
            {name: as_text(value) for name, value in row.items()} for row in pages.json()["results"]
        ]
        assert [
            {name: cell.removeprefix("'") for name, cell in row.items()} for row in exported
        ] == expected, route
        filled += bool(expected)
    assert filled >= 10

    viewer, path = Caller("viewer"), "accounts/firm/ledger-entries/"
    reply = viewer.get(path, format="csv", asset="USD")

    assert [Decimal(row["amount"]) for row in rows(reply.getvalue())] == [
        Decimal("-32017.80"),
        1_000_000,
    ]
    assert reply["Content-Disposition"] == 'attachment; filename="accounts-firm-ledger-entries.csv"'
    for query in (
        {"format": "pdf"},
        {"format": "csv", "colour": "red"},
        {"format": "csv", "limit": 1},
    ):
        assert refusal(viewer.get(path, **query)) == (400, "invalid")


def test_an_export_has_what_a_view_adds_to_its_pages(db, monkeypatch):
    def in_capitals(view, queryset):
        page = ListView.paginate_queryset(view, queryset)
        for account in page:
            account.name = account.name.upper()
        return page

    Account.objects.create(slug="firm", name="Firm")
    monkeypatch.setattr(Accounts, "paginate_queryset", in_capitals)

    assert [
        row["name"] for row in rows(Caller("viewer").get("accounts/", format="csv").getvalue())
    ] == ["FIRM"]
