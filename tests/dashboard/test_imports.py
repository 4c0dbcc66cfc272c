import pytest
from django.core.files.uploadedfile import SimpleUploadedFile

from settlement.imports.options import remembered_options
from settlement.imports.worker import process_next
from tests.dashboard.support import text, url
from tests.imports.support import Desk, as_csv, at, row, trade

FOREIGN = b"Nr;Wann;Paar;Richtung;Menge;Kurs;Notiz\nB1;02/03/2026 13:00:00;COIN/USD;buy;1,5;100;x\n"


@pytest.fixture
def desk(db):
    return Desk()


@pytest.fixture
def client(desk, visit):
    return visit(desk.operator)


def send(client, content, **fields):
    return client.post(
        url("imports"),
        {"file": SimpleUploadedFile("books.csv", content), **fields},
        follow=True,
    )


def preview_again(client, page, **changes):
    """Send the page's form back as a browser would."""
    sent = {field.name: field.value() or "" for field in page.context["reading"]}
    return client.post(url("import", page.context["upload"].pk), sent | changes, follow=True)


def step(client, page, name, **fields):
    return client.post(url(f"{name}_import", page.context["upload"].pk), fields, follow=True)


def test_a_file_is_previewed_imported_once_and_withdrawn(desk, client):
    content, period = (
        as_csv([row("B1"), row("B2")]),
        {"period_start": "2026-03-01", "period_end": "2026-03-02"},
    )

    preview = send(client, content, **period)

    assert all(
        part in text(preview) for part in ("Rows 2", "New 2", "From 1 Mar 2026, 00:00:00", "B2")
    )
    assert desk.books() == []
    assert "Imported books.csv" in text(step(client, preview, "confirm"))
    assert "cannot be confirmed" in text(step(client, preview, "confirm"))
    assert "already been imported" in text(send(client, content, **period))
    assert (len(desk.books()), desk.account.uploads.count()) == (2, 1)
    assert "Wrong day" in text(step(client, preview, "withdraw", reason="Wrong day"))
    assert (desk.books(), client.get(url("books")).context["rows"]) == ([], [])


def test_a_foreign_file_is_read_once_its_columns_and_options_are_given(desk, client):
    page = send(client, FOREIGN, period_start="2026-03-02", period_end="2026-03-02")
    assert "say below what each column holds" in text(page)
    names = {
        "Nr": "ref",
        "Wann": "time",
        "Paar": "symbol",
        "Richtung": "side",
        "Menge": "quantity",
        "Kurs": "price",
    }

    page = preview_again(
        client,
        page,
        **{f"column:{header}": name for header, name in names.items()},
    )
    assert "choose the date order below" in text(page)
    options = {
        "date_order": "dmy",
        "decimal_mark": ",",
        "time_zone": "Europe/Berlin",
        "aliases": "COIN = BTC",
    }
    page = preview_again(client, page, **options)
    assert "Columns ignored Notiz" in text(page)
    step(client, page, "confirm")

    booked = desk.row("B1")
    assert (booked.time, booked.market, str(booked.quantity)) == (at(0), "BTCUSD", "1.5")
    assert desk.account.uploads.get().period_start == at(-13 * 3600)
    assert "COIN = BTC" in text(client.get(url("import_options")))
    client.post(url("import_options"), {"time_zone": "UTC"})
    assert remembered_options(desk.account)["aliases"] == {}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"time_zone": "Mars/Base"}, "the time zone 'Mars/Base' is unknown"),
        ({"aliases": "no sign"}, "needs a name on each side"),
        ({"columns": "Lots = nothing"}, "NAME is one of"),
        ({"column:fee": "price"}, "Another column holds this too"),
        ({"period_start": "2026-03-02"}, "Give both the start and the end"),
    ],
)
def test_a_bad_option_says_why_and_loses_nothing(desk, client, change, cause):
    page = preview_again(client, send(client, as_csv([row("B1")])), encoding="cp1252", **change)

    assert (page.status_code, cause in text(page)) == (400, True)
    assert page.context["reading"]["encoding"].value() == "cp1252"
    assert desk.account.uploads.get().state == "previewed"


def test_bad_rows_are_listed_and_the_file_can_be_discarded(desk, client):
    page = send(client, as_csv([row("B1"), row("B2", side="hold"), row("B3", quantity="lots")]))

    assert [problem["line"] for problem in page.context["problems"]] == [3, 4]
    assert '"lots"' in text(page)
    step(client, page, "discard")
    assert (desk.account.uploads.get().state, desk.books()) == ("discarded", [])
    assert "required" in text(client.post(url("imports"), {"period_start": "2026-03-02"}))


def test_a_large_file_shows_its_progress(desk, client, monkeypatch):
    monkeypatch.setattr("settlement.imports.uploads.SMALL_BYTES", 0)
    page = send(client, as_csv([row("B1")]))
    address = url("import", page.context["upload"].pk)

    assert "Waiting for a worker" in text(page)
    desk.account.uploads.update(rows_read=20_000)
    assert "20,000 rows read so far" in text(client.get(address))
    process_next(desk.account)
    assert "Import 1 row" in text(client.get(address))


def test_books_are_filtered_and_found_by_ref_even_when_it_repeats(desk, client):
    desk.book(row("B1"), row("B1", quantity="2"), *(row("MANY", time=n) for n in range(60)))
    second = desk.book(row("B2", trade_id="T2", symbol="ETH/USD", side="sell"))
    Desk("other").book(row("B2"))

    def refs(**filters):
        return [one.ref for one in client.get(url("books"), filters).context["books"].rows]

    assert refs(ref="B1") == ["B1", "B1"]
    assert client.get(url("export_books"), {"ref": "MANY"}).getvalue().count(b"MANY") == 60
    for filters in (
        {"trade_id": "T2"},
        {"symbol": "ETH-USD"},
        {"side": "sell"},
        {"upload": second.pk},
        {"ref": "B2"},
    ):
        assert refs(**filters) == ["B2"], filters
    assert "no such import" in text(client.get(url("books"), {"upload": 10**30}))
    assert [hit.kind for hit in client.get("/search/", {"q": "b1"}).context["hits"]] == [
        "Book row",
    ] * 2


def test_a_row_is_matched_unmatched_and_handed_back(desk, client):
    desk.trades(
        trade("NEAR", time=200, quantity="7"),
        trade("ALIKE", time=900),
        trade("TAKEN", time=5),
    )
    desk.book(row("B1"), row("B2", trade_id="TAKEN"))
    desk.breaks()
    address = url("book_row", desk.row("B1").pk)

    def decide(**sent):
        return client.post(address, {"reason": "Checked", **sent}, follow=True)

    assert [one.trade.trade_id for one in client.get(address).context["candidates"]] == [
        "ALIKE",
        "NEAR",
    ]
    unbooked = desk.account.breaks.get(refs=["ALIKE"])
    assert f"{address}?candidate=ALIKE" in client.get(url("break", unbooked.pk)).content.decode()
    assert "By trade id" in text(client.get(url("book_row", desk.row("B2").pk)))
    refused = decide(trade_id="TAKEN")
    assert (refused.status_code, "Checked" in text(refused)) == (409, True)
    assert decide(candidate="ALIKE", trade_id="NEAR").status_code == 400

    assert [one.field for one in decide(trade_id="NEAR").context["differing"]] == ["quantity"]
    assert "By hand" in text(decide(candidate="ALIKE"))
    assert desk.breaks() == [("missing_in_books", "NEAR")]
    assert "Nothing, by the decision below" in text(decide(unmatch=""))
    assert (
        decide(undo=desk.account.manual_matches.latest("id").pk).context["match"].how == "unmatched"
    )


def test_a_corrected_row_says_that_it_no_longer_counts(desk, client):
    desk.book(row("B1"))
    old = desk.row("B1")
    desk.book(row("B1", quantity="2"))

    page = client.get(url("book_row", old.pk))

    assert ("No longer counts" in text(page), "Match by hand" in text(page)) == (True, False)
    assert url("book_row", desk.row("B1").pk) in page.content.decode()
