import io
import random
import zipfile
from datetime import date

import pytest
from django.db import connections

from accounts.errors import BadInput, Conflict, Forbidden
from accounts.models import AuditEntry
from settlement.imports import chunks, uploads, worker
from settlement.imports.models import BookCount
from settlement.imports.options import remembered_options
from settlement.mirror.models import Change, Evidence
from tests.imports.support import DAY, Desk, as_csv, at, row
from tests.world import person

LEDGER = (
    b"txid,refid,time,type,asset,amount,fee,balance\nL1,R1,2026-03-02 12:00:00,deposit,ZUSD,5,0,5\n"
)
ODD = b"Deal,When,Pair,B/S,qty,Px,Desk\nA,2026-03-02 07:00:00,GOLD/USD,B,1,100,x\n"
ODD_OPTIONS = {
    "columns": {"Deal": "ref", "When": "time"},
    "time_zone": "America/New_York",
    "aliases": {"GOLD": "PAXG"},
}


@pytest.fixture
def desk(transactional_db):
    return Desk()


@pytest.fixture
def nothing_is_small(monkeypatch):
    monkeypatch.setattr(uploads, "SMALL_BYTES", 0)


def counts(upload):
    return tuple(
        upload.documents[0][name] for name in ("new", "unchanged", "corrected", "conflicting")
    )


def withdraw(desk, upload):
    return uploads.withdraw(actor=desk.operator, upload=upload, reason="Wrong file")


def test_an_overlapping_file_adds_only_what_is_new(desk):
    desk.book(row("A"), row(trade_id="T"), row(fee="1", fee_asset="BTC"))
    respelled = {"symbol": "XBTUSD", "quantity": "1.00"}

    again = desk.book(
        row(fee="1.0", fee_asset="XBT", **respelled),
        row("A", **respelled),
        row(trade_id="T", **respelled),
        row("B"),
    )

    assert counts(again) == (1, 3, 0, 0)
    assert desk.account.book_rows.count() == 4


def test_repeats_in_one_file_are_rows_of_their_own_in_any_order(desk):
    rows = [row(), row(), row("A", quantity="2"), row("A", quantity="3")]

    assert counts(desk.book(*rows)) == (4, 0, 0, 0)
    assert counts(desk.book(*reversed(rows))) == (0, 4, 0, 0)


def test_a_correction_supersedes_its_row_which_is_kept(desk):
    desk.book(row("A"))

    assert counts(desk.book(row("A", quantity="2"))) == (0, 0, 1, 0)
    assert list(desk.account.book_rows.order_by("id").values_list("quantity", "current")) == [
        (1, False),
        (2, True),
    ]


@pytest.mark.parametrize("seed", range(5))
def test_withdrawing_leaves_what_the_other_imports_say(desk, seed):
    dice = random.Random(seed)
    files = [{ref: dice.randint(1, 2) for ref in dice.sample("ABCDEF", 3)} for _ in range(6)]
    standing = [
        (
            desk.book(
                *(row(ref, quantity=n) for ref, n in file.items()),
                period=(at(0), at(number)),
            ),
            file,
        )
        for number, file in enumerate(files)
    ]
    while standing:
        withdraw(desk, standing.pop(dice.randrange(len(standing)))[0])

        assert desk.books() == sorted(
            {ref: n for _, file in standing for ref, n in file.items()}.items(),
        )
        assert BookCount.objects.get().rows == len(desk.books())
    assert not desk.account.coverage.filter(source="books")
    assert (
        AuditEntry.objects.filter(action="import.withdrawn", after__reason="Wrong file").count()
        == 6
    )


def test_the_same_file_answers_with_its_earlier_import_unless_something_differs(desk):
    first = desk.book(row("A"))

    assert desk.book(row("A")) == first
    assert desk.book(row("A"), period=(at(0), at(1))) != first
    withdraw(desk, first)
    assert desk.book(row("A")) != first
    assert (
        desk.book(row("A"), options={"aliases": {"A": "B"}}).pk
        == desk.account.uploads.latest("id").pk
    )
    assert desk.account.uploads.count() == 4


def test_krakens_records_cover_their_source_and_cannot_be_withdrawn(desk):
    upload = desk.upload(LEDGER)

    assert desk.account.coverage.filter(source="ledger").values_list("start", "end").get() == (
        at(0),
        at(0),
    )
    assert counts(desk.upload(LEDGER.replace(b",5,", b",6,"))) == (0, 0, 0, 1)
    with pytest.raises(Conflict, match="Only books"):
        withdraw(desk, upload)


def test_a_preview_changes_nothing_until_it_is_confirmed(desk):
    upload = desk.upload(ODD, preview=True, options=ODD_OPTIONS)

    [document] = upload.documents
    assert (upload.state, counts(upload), document["ignored_columns"]) == (
        "previewed",
        (1, 0, 0, 0),
        ["Desk"],
    )
    assert (document["first_rows"][0]["symbol"], document["period_end"]) == (
        "PAXG/USD",
        "2026-03-02T12:00:00Z",
    )
    assert (desk.books(), Change.objects.count(), remembered_options(desk.account)["columns"]) == (
        [],
        0,
        {},
    )
    assert uploads.confirm(actor=desk.operator, upload=upload).state == "imported"
    with pytest.raises(Conflict):
        uploads.confirm(actor=desk.operator, upload=upload)
    desk.upload(ODD.replace(b"\nA,", b"\nB,"))
    assert (desk.row("B").time, desk.row("B").market) == (at(0), "PAXGUSD")


def test_a_refused_preview_can_be_tried_with_other_options(desk):
    with pytest.raises(BadInput) as refused:
        desk.upload(ODD, preview=True)

    assert "When" in refused.value.details["headers"]
    upload = desk.account.uploads.get(pk=refused.value.details["id"])
    upload = uploads.preview_again(actor=desk.operator, upload=upload, options=ODD_OPTIONS)
    assert (upload.state, upload.problems) == ("previewed", [])
    assert uploads.discard(actor=desk.operator, upload=upload).state == "discarded"
    assert not upload.chunks.exists()


def test_a_refused_file_lists_its_bad_rows_and_leaves_no_trace(desk):
    with pytest.raises(BadInput) as refused:
        desk.book(row("A"), row("B", side="hold"), row("C", quantity="many"))

    assert [problem["line"] for problem in refused.value.details["problems"]] == [3, 4]
    assert (desk.books(), desk.account.uploads.count(), Evidence.objects.count()) == ([], 0, 1)


def test_saved_balances_are_refused(desk):
    with pytest.raises(BadInput, match="saved balances"):
        desk.upload(b'{"error": [], "result": {"ZUSD": {"balance": "5", "hold_trade": "0"}}}')


def test_a_viewer_cannot_upload(desk):
    desk.operator = person("viewer")

    with pytest.raises(Forbidden):
        desk.book(row("A"))


@pytest.mark.parametrize("period", [(at(1), at(0)), (at(0), None), (date.min, date.max)])
def test_a_senseless_period_is_refused(desk, period):
    with pytest.raises(BadInput, match="period"):
        desk.book(row("A"), period=period)


def test_a_period_ends_no_later_than_its_upload(desk):
    upload = desk.book(row("A"), period=(DAY[0], date(2999, 1, 1)))

    assert desk.account.coverage.get(source="books").end == upload.uploaded_at


def test_a_day_ends_by_the_books_clock(desk):
    desk.book(row("A", time="2026-03-29"), options={"time_zone": "Europe/London"})

    assert desk.row("A").day_end.isoformat() == "2026-03-29T22:59:59.999999+00:00"


def test_a_file_is_kept_whole_in_chunks(desk, monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_BYTES", 50)

    upload = desk.book(row("A"))

    assert upload.chunks.count() > 1
    assert b"".join(chunks.file_pieces(upload)) == as_csv([row("A")])


def test_a_small_archive_of_many_rows_goes_to_a_worker_and_later_files_wait_behind_it(
    desk,
    monkeypatch,
):
    monkeypatch.setattr(worker, "PROGRESS_ROWS", 1)
    monkeypatch.setattr(uploads, "SMALL_ROWS", 1)
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr("books.csv", as_csv([row("A"), row("B")]))

    assert desk.upload(packed.getvalue()).pending
    assert desk.book(row("A", quantity="2")).pending
    while worker.process_next(desk.account):
        pass
    assert desk.books() == [("A", 2), ("B", 1)]


def during_loading(monkeypatch, act):
    """Run `act` with another connection's cursor once the rows are stored, before they are
    committed.
    """

    def cover(*args):
        with (other := connections.create_connection("default")).cursor() as cursor:
            try:
                act(cursor)
            finally:
                other.close()

    monkeypatch.setattr(worker, "cover_books", cover)


def test_progress_shows_while_the_rows_do_not(desk, nothing_is_small, monkeypatch):
    monkeypatch.setattr(worker, "PROGRESS_ROWS", 2)
    seen, look = [], "SELECT rows_read, (SELECT count(*) FROM imports_bookrow) FROM imports_upload"
    during_loading(monkeypatch, lambda cursor: seen.extend(cursor.execute(look).fetchall()))
    desk.book(row("A"), row("B"), row("C"))

    worker.process_next(desk.account)

    assert seen == [(2, 0)]
    assert desk.account.uploads.values_list("state", "rows_read").get() == ("imported", 3)


def test_a_file_discarded_while_it_is_read_does_not_count(desk, nothing_is_small, monkeypatch):
    during_loading(
        monkeypatch,
        lambda cursor: cursor.execute("UPDATE imports_upload SET state = 'discarded'"),
    )
    desk.book(row("A"))

    worker.process_next(desk.account)

    assert (desk.account.uploads.get().state, desk.books()) == ("discarded", [])


@pytest.mark.parametrize(("crashes", "state"), [(1, "imported"), (worker.MAX_ATTEMPTS, "refused")])
def test_a_crash_stores_nothing_and_is_retried_but_not_for_ever(
    desk,
    nothing_is_small,
    monkeypatch,
    crashes,
    state,
):
    desk.book(row("A"))
    with monkeypatch.context() as patch:
        during_loading(patch, lambda _: 1 / 0)
        for _ in range(crashes):
            with pytest.raises(ZeroDivisionError):
                worker.process_next(desk.account)
    assert desk.books() == []

    worker.process_next(desk.account)

    assert desk.account.uploads.get().state == state
    assert desk.account.events.filter(type="import.refused").exists() == (state == "refused")
