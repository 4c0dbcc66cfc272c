from tests.imports.support import Desk, row, trade

BREAKS = "accounts/firm/breaks/"


def test_withdrawing_an_import_leaves_its_break_to_one_other_approver(api):
    desk, admin = Desk(), api("admin")
    desk.trades(trade("T"))
    upload = desk.book(row("A", trade_id="T", amount="900"))
    desk.breaks()

    assert (
        admin.post(
            f"accounts/firm/imports/{upload.pk}/withdraw/",
            {"reason": "Wrong firm"},
        ).status_code
        == 200
    )

    desk.breaks()
    [held] = admin.rows(BREAKS, status="open", not_compared="true")
    assert (held["still_disagrees"], held["evidence_removed_by"]) == (True, "admin")
    assert held["not_compared"].endswith("was withdrawn by admin. The reason given: Wrong firm")
    approve = f"{BREAKS}{held['id']}/approve-write-off/"
    assert admin.post(approve).status_code == 403
    assert api("approver").post(approve).json()["status"] == "written_off"
