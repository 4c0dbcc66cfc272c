import pytest

from tests.api.support import refusal
from tests.imports.support import Desk, row, trade

ROWS = "accounts/firm/book-rows/"


@pytest.fixture
def desk(api):
    return Desk()


def test_rows_are_listed_by_filter_and_old_versions_on_request(api, desk):
    first = desk.book(row("A"), row("B", symbol="ETH/USD"))
    second = desk.book(
        row("A", quantity="0.00000001"),
        row("B", symbol="ETH/USD"),
        row("C", side="sell"),
    )
    viewer = api("viewer")

    def refs(**query):
        return sorted(one["ref"] for one in viewer.rows(ROWS, limit=2, **query))

    assert refs() == refs(import_id=second.pk) == ["A", "B", "C"]
    assert refs(symbol="XBTUSD", side="buy") == ["A"]
    versions = viewer.rows(ROWS, ref="A", versions="all")
    assert [(one["quantity"], one["import_id"]) for one in versions] == [
        ("0.00000001", second.pk),
        ("1", first.pk),
    ]


def test_a_row_is_matched_by_hand_and_handed_back(api, desk):
    desk.trades(trade("T", time=500, price="101"))
    desk.book(row("A"))
    operator, route = api("operator"), f"{ROWS}{desk.row('A').pk}/"
    assert operator.get(route + "match/").json()["how"] == "unmatched"
    assert (
        refusal(api("viewer").post(route + "match/", {"trade_id": "T", "reason": "Late"}))[0] == 403
    )

    assert (
        operator.post(route + "match/", {"trade_id": "T", "reason": "Booked late"}).status_code
        == 201
    )

    shown = operator.get("accounts/firm/trades/T/match/").json()
    assert (shown["how"], shown["row_keys"], shown["differing"]) == ("manual", ["ref:A"], ["price"])
    parted = operator.post(route + "unmatch/", {"reason": "Not this one"}).json()
    assert operator.rows("accounts/firm/manual-matches/", standing="true") == [parted]
    undo = f"accounts/firm/manual-matches/{parted['id']}/undo/"
    assert operator.post(undo, {"reason": "Start again"}).json()["ended_at"]
    assert refusal(operator.post(undo, {"reason": "Again"})) == (409, "match_ended")
