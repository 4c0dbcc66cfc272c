"""Changes to people reach the channels, and no admin can quieten a channel unseen."""

from importlib import import_module

import pytest
from django.apps import apps

from accounts.access import SERVICE
from accounts.people import set_grant
from settlement.events.deliveries import prune
from settlement.events.destinations import add_channel, change_destination, remove_destination
from settlement.events.models import Destination, Event
from settlement.events.outbox import emit
from tests.api.support import Caller
from tests.events.support import deliver, happen, slack_to, webhook_to
from tests.world import person


def summaries(receiver):
    return [body["text"].splitlines()[1] for body in receiver.bodies]


def test_a_channel_for_one_account_hears_of_people_but_not_of_other_accounts(
    firm,
    fund,
    receiver,
    second_receiver,
):
    slack_to(receiver, account=firm)
    webhook_to(second_receiver)
    webhook_to(second_receiver, account=firm)
    bob = person("bob", "viewer").user
    for account in (fund, firm):
        set_grant(actor=SERVICE, user=bob, account=account, role="admin")

    deliver()

    assert receiver.bodies[0]["text"].startswith("Security change: all accounts\n")
    assert summaries(receiver) == [
        "Someone on the host's command line added bob with the viewer role.",
        "Someone on the host's command line changed the grant of bob on firm from none to admin.",
    ]
    assert [body["account"] for body in second_receiver.bodies] == [""] * 3


def test_an_event_of_the_whole_service_can_be_recorded_once(db):
    for _ in range(2):
        emit(None, "person.added", "It happened.", subject="user:bob", once="today")

    assert Event.objects.count() == 1


@pytest.mark.parametrize("change", ["remove", "active", "url", "wanted", "account"])
def test_a_silenced_channel_and_the_others_are_each_told_once(
    fund,
    receiver,
    second_receiver,
    change,
):
    admin = person("admin")
    channel = slack_to(receiver, wanted=["shortfall", "halted_account"])
    slack_to(second_receiver)
    values = {
        "active": False,
        "url": f"{receiver.origin}/elsewhere",
        "wanted": ["shortfall"],
        "account": fund,
    }

    if change == "remove":
        remove_destination(actor=admin, destination=channel)
    else:
        change_destination(actor=admin, destination=channel, **{change: values[change]})
    prune()
    deliver()

    [told] = summaries(receiver)
    assert told.startswith("admin ")
    assert summaries(second_receiver) == [told]
    assert receiver.requests[0].path == "/hook/s3cret-path"


def test_a_dropped_recipient_is_told(db, settings, mailoutbox):
    settings.MAIL_CONFIGURED = True
    channel = add_channel(
        actor=SERVICE,
        kind="email",
        name="desk",
        recipients=["ann@firm.test", "bob@firm.test"],
    )

    change_destination(actor=SERVICE, destination=channel, recipients=["ann@firm.test"])
    deliver()

    [message] = mailoutbox
    assert "bob@firm.test" in message.to
    assert "it no longer goes to bob@firm.test" in message.body


def test_a_change_that_takes_nothing_away_is_not_announced(firm, receiver):
    channel = slack_to(receiver, account=firm, wanted=["shortfall"])

    change_destination(
        actor=SERVICE,
        destination=channel,
        name="new",
        account=None,
        wanted=[],
        url=receiver.url,
    )

    assert not Event.objects.exists()


def test_a_removed_channel_gets_its_notice_through_an_outage_and_nothing_else(
    clock,
    firm,
    receiver,
):
    admin, channel = Caller("admin"), slack_to(receiver)
    remove_destination(actor=SERVICE, destination=channel)
    happen(firm, "account.halted")
    receiver.status = 500
    deliver()
    assert admin.rows("alerts/") == admin.rows("deliveries/") == []

    receiver.status = 200
    clock.shift(6)
    deliver()
    prune()

    assert ["removed the alert channel" in summary for summary in summaries(receiver)] == [
        True,
        True,
    ]
    assert not Destination.with_former.exists()


@pytest.mark.parametrize(
    ("types", "told"),
    [([], []), (["destination.*"], ["destination.removed"])],
)
def test_a_removed_webhook_is_told_if_it_asked_by_name(db, receiver, second_receiver, types, told):
    webhook, _ = webhook_to(receiver, wanted=types)
    slack_to(second_receiver)

    remove_destination(actor=SERVICE, destination=webhook)
    deliver()

    assert [body["type"] for body in receiver.bodies] == told
    assert "removed the webhook" in summaries(second_receiver)[0]


def test_the_upgrade_gives_the_new_topics_to_channels_that_list_theirs(db, receiver):
    for topics in ([], ["shortfall"], ["approval_needed"]):
        slack_to(receiver, wanted=topics)
    webhook_to(receiver, wanted=["leg.*"])

    import_module("settlement.events.migrations.0005_new_topics").add_new_topics(apps, None)

    assert [destination.wanted for destination in Destination.objects.order_by("id")] == [
        [],
        ["shortfall", "payment_at_risk", "security_change"],
        ["approval_needed", "payment_at_risk", "security_change", "ready_to_request"],
        ["leg.*"],
    ]
