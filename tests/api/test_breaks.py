import pytest

from tests.api.support import refusal
from tests.reconcile.desk import Desk, deposit, leg, prime

BREAKS = "accounts/desk-0/breaks/"


@pytest.fixture
def desk(api, tmp_path):
    """A leg that leaves out its fees, and two gaps."""
    desk = (
        Desk(tmp_path)
        .trades(prime("A", fee="12.50"))
        .batch(["A"], leg("BTC", "1"), leg("USD", "-60000"))
    )
    desk.rows(*(deposit(f"L{n}", "USD", 1, 4 * n, time=n) for n in range(3))).run()
    return desk


def test_the_list_has_the_contracts_fields_and_filters(api, desk):
    viewer = api("viewer")
    [one] = viewer.rows(BREAKS, kind="leg_mismatch", status="open")
    assert (one["asset"], one["difference"], one["refs"], one["status"]) == (
        "USD",
        "12.50",
        ["B1"],
        "open",
    )
    assert (one["value"], one["severity"], one["cause_code"], one["assignee"]) == (
        "12.50",
        "high",
        "batch_fees",
        None,
    )
    assert [
        len(viewer.rows(BREAKS, **query)) for query in ({}, {"status": "resolved"}, {"ref": "L2"})
    ] == [3, 0, 1]
    assert refusal(viewer.get(BREAKS, kind="nonsense")) == (400, "invalid")


def test_waiting_rows_appear_only_when_asked_for(api, desk):
    desk.account.breaks.filter(kind="ledger_gap").update(status="waiting")
    viewer = api("viewer")
    assert [
        len(viewer.rows(BREAKS, **query))
        for query in ({}, {"kind": "ledger_gap"}, {"status": "waiting"})
    ] == [
        1,
        0,
        2,
    ]


def test_a_write_off_of_one_break_shows_in_its_history(api, desk):
    admin, approver = api("admin"), api("approver")
    [one] = admin.rows(BREAKS, kind="leg_mismatch")
    url = f"{BREAKS}{one['id']}/"
    assert refusal(admin.post(f"{url}resolve/", {"reason": "timing"})) == (409, "needs_write_off")
    assert (
        admin.post(f"{url}request-write-off/", {"text": "Agreed"}).json()["write_off_requested_by"]
        == "admin"
    )
    assert len(admin.rows(BREAKS, awaiting_write_off="true")) == 1
    assert refusal(admin.post(f"{url}approve-write-off/")) == (403, "own_request")
    assert refusal(approver.post(f"{url}approve-write-off/", {"digest": "other"})) == (
        409,
        "figures_moved",
    )
    assert (
        approver.post(f"{url}approve-write-off/", {"digest": one["digest"]}).json()["status"]
        == "written_off"
    )
    history = [(note["actor"], note["action"]) for note in admin.get(url).json()["history"]]
    assert history == [
        ("", "opened"),
        ("admin", "write_off_requested"),
        ("approver", "written_off"),
    ]


def test_groups_are_listed_by_urgency_and_acted_on_whole(api, desk):
    operator = api("operator")
    fees, gaps = operator.rows("accounts/desk-0/break-groups/", limit=1)
    assert (fees["severity"], gaps["severity"], gaps["count"], gaps["value"]) == (
        "high",
        "low",
        2,
        "6.00",
    )
    body = {"group": gaps["group"], "digests": [gaps["digest"]], "reason": "timing"}
    assert refusal(api("viewer").post(f"{BREAKS}resolve/", body)) == (403, "permission_denied")
    assert operator.post(f"{BREAKS}resolve/", body).json() == {"count": 2}
    resolved = operator.rows(BREAKS, status="resolved", still_disagrees="true")
    ids = [one["id"] for one in resolved]
    assert operator.post(f"{BREAKS}assign/", {"ids": ids, "assignee": "operator"}).json() == {
        "count": 2,
    }
    assert operator.rows(BREAKS, assignee="operator")[0]["assignee"] == "operator"


def test_bad_selections_are_refused(api, desk):
    operator = api("operator")
    assert refusal(operator.post(f"{BREAKS}comment/", {"text": "x"})) == (400, "invalid_selection")
    assert refusal(operator.post(f"{BREAKS}comment/", {"text": "x", "ids": [10**9]})) == (
        400,
        "unknown_break",
    )
    assert refusal(operator.post(f"{BREAKS}comment/", {"text": "x", "group": "none"})) == (
        409,
        "empty_group",
    )
    assert refusal(operator.get(f"{BREAKS}{10**30}/")) == (404, "not_found")


def test_runs_are_listed_with_their_share_matched(api, desk):
    [run] = api("viewer").rows("accounts/desk-0/runs/")
    assert (run["opened"], run["records"], run["matched_share"]) == (3, 5, "0.400000")
