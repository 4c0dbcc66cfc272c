import csv
import html
import io
import re
from datetime import timedelta
from urllib.parse import parse_qsl

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.utils import timezone

from accounts.models import SecondFactor
from accounts.secrets.encryption import encrypt
from settlement.dashboard.presenters.charts import Series, columns
from settlement.dashboard.templatetags.dashboard import severity
from settlement.dashboard.templatetags.workbench import compared
from tests.dashboard.support import hidden, text, url
from tests.imports.support import Desk, row, trade
from tests.world import person

MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture
def desk(db):
    """T1 is booked 0.50 too dear, and T2 and T3 are not booked."""
    desk = Desk()
    desk.trades(
        trade("T1"),
        trade("T2", time=600, quantity="2"),
        trade("T3", time=1200, quantity="3"),
    )
    desk.book(row("B1", trade_id="T1", amount="100.50"))
    desk.breaks()
    desk.mismatch = desk.account.breaks.get(kind="book_mismatch")
    desk.missing = list(desk.account.breaks.filter(kind="missing_in_books").order_by("subject"))
    return desk


@pytest.fixture
def operator(desk, visit):
    return visit(desk.operator)


def shown(client, verb, **selection):
    """What the confirmation would send back."""
    page = client.get(url(f"breaks_{verb}"), selection)
    return {name: hidden(page, name) for name in ("id", "group", "digest", "list")}


def act(client, verb, selection, **fields):
    return client.post(
        url(f"breaks_{verb}"),
        shown(client, verb, **selection) | fields,
        follow=True,
    )


def listed(client, **filters):
    return {one.pk for one in client.get(url("breaks"), filters).context["breaks"].rows}


def statuses(desk):
    return [one.status for one in desk.account.breaks.order_by("kind", "subject")]


def exported(client, name, **filters):
    return list(
        csv.DictReader(io.StringIO(client.get(url(f"export_{name}"), filters).getvalue().decode())),
    )


@pytest.mark.parametrize(
    ("expected", "found", "marked", "differs"),
    [
        ("1234.50", "1284.5", ["1,2[3]4.50", "1,2[8]4.50"], True),
        ("820", "821.25", ["82[0].[00]", "82[1].[25]"], True),
        ("1.5", "1.500", ["1.50", "1.50"], False),
        ("-5.00", "5.00", ["[-]5.00", "[+]5.00"], True),
        ("999", "1999", ["999", "[1,]999"], True),
        ("0.1", "0.100000000000000001", ["0.1" + "0" * 16 + "[0]", "0.1" + "0" * 16 + "[1]"], True),
        (
            "9" * 20 + ".25",
            "9" * 20 + ".26",
            ["99" + ",999" * 6 + f".2[{last}]" for last in "56"],
            True,
        ),
        ("007", "7", ["[007]", "[7]"], True),
        ("buy", "<b>", ["[buy]", "[&lt;b&gt;]"], True),
        (None, "2.5", ["Absent", "2.50"], True),
    ],
)
def test_the_digits_that_differ_are_marked(expected, found, marked, differs):
    pair = compared("amount", expected, found)
    sides = [
        side.replace("<mark>", "[").replace("</mark>", "]") for side in (pair.expected, pair.found)
    ]
    assert ([re.sub("<.*?>", "", side).strip() for side in sides], pair.differs) == (
        marked,
        differs,
    )


def test_a_chart_tells_its_values_and_shows_the_smallest():
    chart = columns("By day", ["<a>", "b", "c"], Series("Opened", [1_000_000, 1, 0]))
    assert "By day. &lt;a&gt;: 1,000,000 opened; b: 1 opened; c: 0 opened." in chart
    assert re.findall(r'<rect [^>]*height="(\d+)"', chart) == ["110", "2"]
    assert "<rect" not in columns("Nothing", ["a"], Series("Opened", [0]))


def test_causes_come_first_with_ages_days_and_the_matched_share(desk, operator):
    desk.account.breaks.filter(pk=desk.mismatch.pk).update(
        opened_at=timezone.now() - timedelta(days=3),
    )

    page = operator.get(url("break_overview"))

    assert [(group.size, group.total) for group in page.context["groups"]] == [(2, 500), (1, 0.5)]
    told = html.unescape(page.content.decode())
    assert (
        "< 1 h: 2 open; 1 to 24 h: 0 open; 1 to 2 d: 0 open; 2 to 7 d: 1 open; > 7 d: 0 open"
        in told
    )
    assert re.findall(r": ([1-9]) opened, 0 closed[;.]", told) == ["1", "2"]
    desk.book(row("B2", trade_id="T2", quantity="2"))
    desk.breaks()
    assert "2 opened, 1 closed." in operator.get(url("break_overview")).content.decode()
    assert "60%" in text(operator.get(url("runs")))


def test_filters_narrow_the_list_and_its_export(desk, operator):
    one, others = {desk.mismatch.pk}, {other.pk for other in desk.missing}
    act(operator, "assign", {"id": one}, assignee="operator")

    for filters, expected in [
        ({}, one | others),
        ({"kind": "book_mismatch"}, one),
        ({"severity": "medium"}, others),
        ({"asset": "usd"}, one | others),
        ({"batch": "B"}, set()),
        ({"assignee": "operator"}, one),
        ({"assignee": "(nobody)"}, others),
        ({"group": desk.missing[0].group}, others),
        ({"status": "waiting"}, set()),
    ]:
        assert listed(operator, **filters) == expected, filters
        assert {int(line["id"]) for line in exported(operator, "breaks", **filters)} == expected, (
            filters
        )
    assert listed(operator, status="any") == set()
    assert operator.get(url("export_breaks"), {"status": "any"}).status_code == 400


def test_a_page_whose_breaks_are_gone_shows_those_that_are_left(desk, operator):
    desk.trades(*(trade(f"M{n}", time=2000 + n, quantity=f"{n + 5}") for n in range(50)))
    desk.breaks()
    second = operator.get(url("breaks")).context["breaks"].next_url.removeprefix("?")
    ticked = {"id": listed(operator, **dict(parse_qsl(second))), "list": second}

    page = act(operator, "resolve", ticked, reason="timing")

    assert "No open breaks" not in text(page)
    assert len(page.context["breaks"].rows) == 50


def test_an_empty_tab_says_what_it_would_hold(operator):
    for query, words in [
        ("status=write_off", "No write-offs to decide"),
        ("status=waiting", "Nothing is waiting"),
        ("status=waiting&asset=USD", "Nothing matches"),
        ("status=written_off", "Nothing matches"),
    ]:
        assert words in text(operator.get(f"{url('breaks')}?{query}")), query


def test_a_ref_that_looks_like_an_amount_stays_as_it_was_booked(desk, operator):
    desk.book(row("20260302.1", trade_id="T2", quantity="2", amount="900"))
    desk.breaks()

    for address in (
        "/",
        url("breaks"),
        url("break", desk.account.breaks.get(refs__0="20260302.1").pk),
    ):
        assert "20260302.1 differs from trade T2" in text(operator.get(address)), address


def test_severity_looks_the_same_on_today_and_in_the_list(desk, operator):
    today, listing = (operator.get(address).content.decode() for address in ("/", url("breaks")))
    for level in ("low", "medium"):
        assert severity(level) in today
        assert severity(level) in listing


def test_trades_ledger_and_books_export_what_is_filtered(desk, operator):
    desk.trades(trade("=T4", side="sell", quantity="0.123456789012345678"))
    desk.upload(
        b"txid,refid,time,type,asset,amount,fee\nL1,R1,2026-03-02 12:00:00,deposit,ZUSD,-5.10,0\n",
    )

    [sold] = exported(operator, "trades", side="sell")

    assert (sold["trade_id"], sold["quantity"]) == ("'=T4", "0.123456789012345678")
    assert (
        f'"{url("export_trades")}?side=sell"'
        in operator.get(url("trades"), {"side": "sell"}).content.decode()
    )
    assert [line["amount"] for line in exported(operator, "ledger", asset="USD")] == ["-5.10"]
    assert exported(operator, "ledger", refid="R2") == []
    assert [line["amount"] for line in exported(operator, "books", symbol="XBTUSD")] == ["100.50"]


def test_a_break_links_to_each_of_its_records(desk, operator):
    desk.book(
        row(trade_id="T1", amount="100.50"),
        row("B9", order_id="O-T2"),
        row("B8", trade_id="GONE"),
    )
    desk.breaks()

    def records(**which):
        found = desk.account.breaks.get(status="open", **which)
        linked = operator.get(url("break", found.pk)).context["records"]
        assert all(operator.get(record.url, follow=True).status_code == 200 for record in linked)
        return [record.kind for record in linked]

    assert records(kind="book_duplicate") == ["Trade", "Book row", "Book row"]
    assert records(kind="book_mismatch") == ["Book row", "Order"]
    assert records(kind="missing_at_kraken") == ["Book row", "No record"]


def test_resolved_looks_different_from_agreed(desk, operator):
    page = text(act(operator, "resolve", {"id": desk.mismatch.pk}, reason="correction_pending"))

    assert "Resolved, still disagrees" in page
    assert "It reopens on" in page
    assert (listed(operator, status="disagrees"), listed(operator, status="agrees")) == (
        {desk.mismatch.pk},
        set(),
    )
    desk.book(row("B1", trade_id="T1", amount="100"))
    desk.breaks()
    page = text(operator.get(url("break", desk.mismatch.pk)))
    assert ("Data agrees" in page, "still disagrees" in page, "Reopen" in page) == (
        True,
        False,
        False,
    )


def test_ticked_breaks_are_resolved_and_their_group_reopened(desk, operator):
    ticked = {"id": [one.pk for one in desk.missing], "list": "kind=missing_in_books"}

    page = act(operator, "resolve", ticked, reason="timing")

    assert page.redirect_chain == [(url("breaks") + "?kind=missing_in_books", 302)]
    assert statuses(desk) == ["open", "resolved", "resolved"]
    assert "Reopened 2 breaks" in text(act(operator, "reopen", {"group": desk.missing[0].group}))
    assert statuses(desk) == ["open"] * 3


def test_nothing_is_done_to_figures_that_were_not_shown(desk, operator):
    selections = [{"id": desk.mismatch.pk}, {"group": desk.missing[0].group}]
    seen = [shown(operator, "resolve", **selection) for selection in selections]
    desk.book(row("B1", trade_id="T1", amount="900"))
    desk.trades(trade("T4", time=1800, quantity="4"))
    desk.breaks()

    for sent, status in [*((one, 409) for one in seen), *((one, 400) for one in selections)]:
        page = operator.post(
            url("breaks_resolve"),
            sent | {"reason": "timing", "text": "What I typed"},
        )
        assert (page.status_code, "What I typed" in text(page)) == (status, True)
        assert hidden(page, "digest") != sent.get("digest")
    assert statuses(desk) == ["open"] * 4


@pytest.mark.parametrize("query", ["", "id=x", "id=" + "9" * 30, "id=1&group=g"])
def test_a_selection_that_cannot_be_read_says_so(operator, query):
    assert "Tick the breaks" in text(operator.get(f"{url('breaks_resolve')}?{query}"))


def test_a_write_off_takes_two_people(desk, operator, visit):
    group = {"group": desk.missing[0].group}
    first, second = visit(person("approver")), visit(person("second", "approver"))
    act(first, "request_write_off", group, text="Another desk's trades")

    assert "someone else must decide" in text(first.get(url("break", desk.missing[0].pk)))
    assert act(first, "approve_write_off", group).status_code == 403
    assert (
        operator.post(
            url("breaks_approve_write_off"),
            shown(second, "approve_write_off", **group),
        ).status_code
        == 403
    )
    assert "Another desk's trades" in text(second.get(url("breaks_approve_write_off"), group))
    act(second, "decline_write_off", {"id": desk.missing[0].pk})
    act(second, "approve_write_off", {"id": listed(second, status="write_off")})
    assert statuses(desk) == ["open", "open", "written_off"]


def test_approving_a_write_off_asks_for_the_second_factor(desk, operator, visit):
    approver, selection = person("approver"), {"id": desk.mismatch.pk}
    SecondFactor.objects.create(user=approver.user, sealed=encrypt("A" * 32), confirmed=True)
    act(operator, "request_write_off", selection, text="Rounding")

    page = act(visit(approver), "approve_write_off", selection)

    assert "Confirm with a code" in text(page)
    assert hidden(page, "digest") == [desk.mismatch.digest]
    assert statuses(desk) == ["open"] * 3


def test_a_viewer_is_offered_and_allowed_nothing(desk, visit):
    viewer = visit(person("viewer"))
    for address in (
        url("breaks"),
        url("break", desk.mismatch.pk),
        url("book_row", desk.row("B1").pk),
        url("imports"),
    ):
        assert not re.search(r"…|Match by hand|Upload a file", text(viewer.get(address))), address
    sent = {
        "id": desk.mismatch.pk,
        "digest": desk.mismatch.digest,
        "text": "x",
        "reason": "timing",
        "unmatch": "",
    }
    for address in (
        url("breaks_resolve"),
        url("book_row", desk.row("B1").pk),
        url("imports"),
        url("import_options"),
    ):
        assert viewer.post(address, sent).status_code == 403, address


def pages(desk):
    account = desk.account
    missing, upload = (
        account.breaks.filter(kind="missing_in_books").latest("id"),
        account.uploads.latest("id"),
    )
    chosen = "&".join(f"id={one.pk}" for one in account.breaks.all()[:50])
    return [
        *(url(name) for name in ("break_overview", "breaks", "runs", "books", "imports")),
        f"{url('breaks')}?group={missing.group}",
        f"{url('breaks_resolve')}?group={missing.group}",
        f"{url('breaks_assign')}?{chosen}",
        url("break", desk.mismatch.pk),
        url("book_row", desk.row("B1").pk),
        url("import", upload.pk),
    ]


def test_text_from_files_and_people_stays_text(desk, operator):
    desk.book(row(MARKUP, trade_id="T1"), row("B5", symbol=MARKUP), name=MARKUP)
    desk.breaks()
    act(operator, "comment", {"id": desk.mismatch.pk}, text=MARKUP)
    desk.account.breaks.update(group_title=MARKUP, cause=MARKUP)

    found = [operator.get(address).content.decode() for address in pages(desk)]

    assert not any(
        re.search(r"""<img src=x|<style|\s(style|on[a-z]+)=["']""", page) for page in found
    )
    assert sum("&lt;img src=x" in page for page in found) == len(found) - 1  # all but the runs


def test_no_page_makes_more_queries_for_more_rows(desk, operator):
    def queries():
        counts = []
        for address in pages(desk):
            operator.get(address)
            with CaptureQueriesContext(connection) as captured:
                assert operator.get(address).status_code == 200, address
            counts.append(len(captured))
        return counts

    few = queries()
    desk.trades(*(trade(f"M{n}", time=2000 + n, quantity=f"{n + 5}") for n in range(40)))
    desk.book(*(row(f"R{n}", trade_id=f"M{n}") for n in range(20)))
    desk.breaks()
    everything = {"id": listed(operator)}
    act(operator, "assign", everything, assignee="operator")
    act(operator, "request_write_off", everything, text="All")

    assert queries() == few
