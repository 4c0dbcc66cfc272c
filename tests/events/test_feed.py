from decimal import Decimal

import pytest
from django.db import transaction

from accounts.models import Account, Grant
from settlement.db import execute
from settlement.events.feed import number_events
from settlement.events.models import Event
from tests.api.support import Caller
from tests.events.support import elsewhere, happen
from tests.threads import at_once


def summaries(rows):
    return [row["summary"] for row in rows]


@pytest.mark.django_db(transaction=True)
def test_a_consumer_at_the_end_of_the_feed_still_gets_a_late_commit(firm):
    viewer = Caller("viewer")

    @transaction.atomic
    def slow(pause):
        happen(firm, summary="slow")
        pause()

    with elsewhere(slow):
        happen(firm, summary="quick")
        first = viewer.rows("events/")
        assert viewer.rows("events/", after=first[-1]["position"]) == []

    assert summaries(first) == ["quick"]
    assert summaries(viewer.rows("events/", after=first[-1]["position"])) == ["slow"]
    # an id would have missed it
    assert Event.objects.get(summary="slow").pk < Event.objects.get(summary="quick").pk


@pytest.mark.django_db(transaction=True)
def test_sequencers_racing_with_writers_number_each_event_once(firm):
    def write_and_number():
        for _ in range(25):
            happen(firm)
            number_events()

    assert at_once(*[write_and_number] * 4) == [None] * 4
    assert sorted(Event.objects.values_list("position", flat=True)) == list(range(1, 101))


@pytest.mark.django_db(transaction=True)
def test_emitting_and_numbering_wait_for_no_long_transaction(firm):
    @transaction.atomic
    def long_import(pause):
        Account.objects.select_for_update().get(pk=firm.pk)
        happen(firm, "import.refused")
        pause()

    with elsewhere(long_import):
        execute("SET lock_timeout = '2s'")
        try:
            happen(firm, "instruction.succeeded")
            number_events()
        finally:
            execute("RESET lock_timeout")
        assert list(Event.objects.values_list("type", "position")) == [("instruction.succeeded", 1)]


def test_a_caller_sees_only_their_accounts(firm, fund):
    guest = Caller("guest", role="")
    Grant.objects.create(user=guest.user, account=fund, role="viewer")
    happen(firm, summary="theirs")
    happen(fund, summary="ours", amount=Decimal("12345678901234567890.123456789012345678"))

    [row] = guest.rows("events/")

    assert (row["account"], row["data"]) == (
        "fund",
        {"amount": "12345678901234567890.123456789012345678"},
    )
    assert guest.rows("events/", account="firm") == []


def test_filters_and_pages_keep_the_order(firm):
    for type in ("break.opened", "leg.settled", "breaks.opened", "break.closed", "leg.waiting"):
        happen(firm, type, summary=type)

    rows = Caller("viewer").rows("events/", type="break.*,leg.settled", limit=1)

    assert summaries(rows) == ["break.opened", "leg.settled", "break.closed"]
