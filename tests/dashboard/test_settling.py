from decimal import Decimal

from django.db.models import F

from settlement.instructions.models import NEEDS_PERSON
from tests.dashboard.support import hidden, text, url
from tests.world import SETTLE


def states(world):
    payments = world.account.instructions.filter(kind="settle_leg").order_by("leg__asset", "id")
    return list(payments.values_list("leg__asset", "state"))


def test_the_list_shows_what_became_of_a_request_for_a_batch(world, visit):
    client = visit(world.operator)
    world.run("mirror.reference", "mirror.prime")
    for kind in ("currency", "tokenized_equity"):
        client.post(url("create_batch"), {"asset_kind": kind})
    world.run("instructions.run")

    page = text(client.get(url("batches")))
    assert f"Kraken made batch {world.account.batches.get()}" in page
    assert "no trades to settle" in page


def test_ready_legs_are_requested_and_approved_together_and_once(world, batch, visit):
    operator, approver = visit(world.operator), visit(world.approver)
    page = text(operator.get(url("batch", batch.pk)))
    assert "USD We pay Unsettled 32,012.80 USD 32,012.80 USD Proven Yes 1,000,000.00 USD" in page
    assert "BTC We receive" in page

    for client, route, field in [
        (operator, "request_legs", "shown"),
        (approver, "approve_legs", "instruction"),
    ]:
        confirmation = client.get(url(route, batch.pk))
        assert "32,012.80 USD" in text(confirmation)
        assert "1.50 ETH" in text(confirmation)
        for _ in range(2):
            answer = client.post(
                url(route, batch.pk),
                {field: hidden(confirmation, field)},
                follow=True,
            )
        assert "This attempt moved no money" in text(answer)
    world.run("instructions.run")
    world.wait(600)

    assert sorted((paid.asset, paid.amount) for paid in world.firm.payments) == [
        ("ETH", Decimal("1.5")),
        ("USD", Decimal("32012.80")),
    ]
    page = text(operator.get(url("batch", batch.pk)))
    assert "Nothing is owed either way" in page
    assert "Approved: Pay" in page
    assert "All is well" in text(operator.get("/"))


def test_nothing_is_requested_if_a_figure_moved_after_the_confirmation(world, batch, visit):
    client = visit(world.operator)
    shown = hidden(client.get(url("request_legs", batch.pk)), "shown")
    batch.legs.filter(asset="USD").update(amount=Decimal("32012.80001"))  # still proven

    response = client.post(url("request_legs", batch.pk), {"shown": shown})

    assert response.status_code == 409
    assert "USD leg has changed since you saw it" in text(response)
    assert "32,012.80001 USD" in text(response)
    assert states(world) == []


def test_a_request_made_after_the_confirmation_is_not_approved_with_it(world, batch, visit):
    client = visit(world.approver)
    world.request(batch, "ETH")
    shown = hidden(client.get(url("approve_legs", batch.pk)), "instruction")
    world.request(batch, "USD")

    client.post(url("approve_legs", batch.pk), {"instruction": shown})

    assert states(world) == [("ETH", "queued"), ("USD", "awaiting_approval")]


def test_one_void_payment_does_not_stop_the_others(world, batch, visit):
    shown = [world.request(batch, asset).pk for asset in ("USD", "ETH")]
    batch.legs.filter(asset="USD").update(amount=F("amount") + 1)

    response = visit(world.approver).post(
        url("approve_legs", batch.pk),
        {"instruction": shown},
        follow=True,
    )

    assert states(world) == [("ETH", "queued"), ("USD", "void")]
    assert "Not approved: Pay 32,012.80 USD" in text(response)


def test_the_first_of_two_approvers_is_told_that_nothing_is_sent_yet(world, batch, visit):
    world.set_controls(policy={"assets": {"USD": {"two_approvers_above": "1000"}}})
    payment, client = world.request(batch, "USD"), visit(world.approver)
    assert "0 of 2 approvals" in text(client.get(url("approve_legs", batch.pk)))

    answer = client.post(url("approve_legs", batch.pk), {"instruction": payment.pk}, follow=True)

    assert f"Approved: Pay 32,012.80 USD for batch {batch}. It needs another approver." in text(
        answer,
    )


def test_a_held_leg_needs_an_override_which_the_approver_sees(world, visit):
    world.firm.overstate_leg("USD", by="5")
    batch, client = world.open_batch(), visit(world.operator)
    assert "32,017.80 USD 32,012.80 USD Mismatch" in text(client.get(url("batch", batch.pk)))
    assert len(hidden(client.get(url("request_legs", batch.pk)), "shown")) == 1
    assert "32017" not in text(
        client.get(url("break", world.account.breaks.get(kind="leg_mismatch").pk)),
    )
    address = url("request_legs", batch.pk) + "?asset=USD"
    shown = hidden(client.get(address), "shown")

    assert client.post(address, {"shown": shown, "override_reason": " "}).status_code == 409
    assert (
        client.post(address, {"shown": shown, "override_reason": "Agreed with Kraken"}).status_code
        == 302
    )

    for page in ("/approvals/", url("approve_legs", batch.pk)):
        shown = text(visit(world.approver).get(page))
    assert "pay despite the following. Kraken's leg is" in shown
    assert "Reason: Agreed with Kraken" in shown


def test_rejecting_and_cancelling_keep_their_reasons(world, batch, visit):
    first, second = world.request(batch, "ETH"), world.request(batch, "USD")
    visit(world.approver).post(url("reject", first.pk), {"reason": "Not today"})
    client = visit(world.operator)
    client.post(url("cancel", second.pk), {"reason": "Too early"})

    assert states(world) == [("ETH", "rejected"), ("USD", "cancelled")]
    assert "Not today" in text(client.get(url("instruction", first.pk)))
    assert "Too early" in text(client.get(url("instructions")))


def test_an_unknown_payment_says_that_money_may_have_moved(world, batch, visit):
    world.firm.lose_reply(SETTLE)
    payment, client = world.pay(batch, "USD"), visit(world.operator)

    assert "Outcome unknown Pay 32,012.80 USD" in text(client.get("/"))
    assert "Money may have moved" in text(client.get(url("instruction", payment.pk)))
    assert "Request USD" not in text(client.get(url("batch", batch.pk)))


def test_a_second_person_records_an_outcome_that_reading_could_not_tell(world, batch, visit):
    world.firm.lose_reply(SETTLE)
    payment, client = world.pay(batch, "USD"), visit(world.approver)
    assert "Say what happened" not in text(client.get(url("instruction", payment.pk)))
    assert "Nothing to approve" in text(client.get("/approvals/"))
    world.account.instructions.filter(pk=payment.pk).update(code=NEEDS_PERSON)
    assert "Say what happened" in text(client.get(url("instruction", payment.pk)))
    approvals = text(client.get("/approvals/"))
    assert "Approvals 1" in approvals
    assert "An approver must say what happened." in approvals

    client.post(url("give_outcome", payment.pk), {"reason": "Seen at Kraken"})
    assert states(world) == [("USD", "unknown")]
    client.post(url("give_outcome", payment.pk), {"happened": "yes", "reason": "Seen at Kraken"})
    assert states(world) == [("USD", "succeeded")]


def test_a_refresh_leaves_messages_for_the_next_page(world, visit):
    client = visit(world.operator)
    client.post(url("sync"))

    assert "from Kraken now" not in text(client.get("/", headers={"HX-Request": "true"}))
    assert "from Kraken now" in text(client.get("/"))
