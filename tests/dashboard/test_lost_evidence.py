from settlement.imports.uploads import withdraw
from tests.dashboard.support import text, url
from tests.imports.support import Desk, row, trade
from tests.world import person


def test_a_break_that_lost_its_evidence_says_why_and_who_may_accept_that(db, visit):
    desk = Desk()
    desk.trades(trade("T"))
    upload = desk.book(row("A", trade_id="T", amount="900"))
    desk.breaks()
    withdraw(actor=person("admin"), upload=upload, reason="<b>Wrong</b> firm")
    desk.breaks()
    address, approver = url("break", desk.account.breaks.get().pk), visit(person("approver"))

    page = approver.get(address)

    assert all(
        part in text(page)
        for part in ("no longer compared", "withdrawn by admin", "Approve write-off")
    )
    assert b"<b>Wrong" not in page.content
    assert "No longer compared" in text(approver.get(url("breaks"), {"status": "not_compared"}))
    assert "Approve write-off" not in text(visit(person("admin")).get(address))
