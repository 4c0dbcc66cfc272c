"""A page that was opened before a colleague's change neither undoes that change nor vouches for
it.
"""

import re
from datetime import UTC, datetime

import pytest
from django.test import Client
from django.urls import reverse

from tests.access.support import PASSWORD, session_of, sign_in, with_password
from tests.dashboard.settings_support import filled, submit
from tests.dashboard.support import text, url
from tests.world import SETTLE, person

AUTOMATIC = {"assets": {"USD": {"auto_leg_limit": "50000", "auto_daily_limit": "100000"}}}


@pytest.fixture
def world(make_world):
    """A firm that owes 32,000 USD."""
    world = make_world()
    world.firm.prime_trade("BTC-USD", "buy", quantity="0.5", price="64000")
    world.run("mirror.reference")
    return world


def button(page, address):
    """The hidden fields that the page's form for this address would send."""
    form = re.search(
        f'<form[^>]*action="{re.escape(address)}".*?</form>',
        page.content.decode(),
        re.DOTALL,
    )
    assert form, f"The page has no button for {address}"
    return dict(re.findall(r'type="hidden"\s+name="([^"]+)"\s+value="([^"]*)"', form[0]))


def signed_in(name, password):
    browser = Client()
    sign_in(name, password, browser)
    return browser


def request_usd(browser, world, batch):
    submit(browser, url("request_legs", batch.pk))
    return world.account.instructions.get(kind="settle_leg")


def at(world, hour, minute):
    world.clock.move_to(datetime(2026, 12, 1, hour, minute, tzinfo=UTC))
    world.catch_up()
    world.run("instructions.schedule", "instructions.run")


def policy_runs(world):
    for _ in range(3):
        world.catch_up(5)
    world.run("instructions.run")


def test_a_confirmation_does_not_cover_a_reset_made_after_the_page_was_opened(world):
    batch = world.open_batch()
    ann, cy, bob = (
        session_of(with_password("ann", "admin")),
        session_of(person("cy", "admin")),
        person("bob", "approver"),
    )
    reset = reverse("reset_person", args=[bob.user.pk, "password"])
    confirm = reverse("confirm_person", args=[bob.user.pk])
    submit(ann, reset, password="given to bob by ann", your_password=PASSWORD)
    own = {
        "current": "given to bob by ann",
        "new": "known to bob alone",
        "again": "known to bob alone",
    }
    assert signed_in("bob", own["current"]).post(reverse("change_password"), own).status_code == 302

    # Cy opens Bob's page and asks Bob, as the docs say. Bob truthfully answers that the password is
    # his own.
    pressed = button(cy.get(reverse("person", args=[bob.user.pk])), confirm)
    submit(ann, reset, password="known to ann alone", your_password=PASSWORD)
    cy.post(confirm, pressed)

    payment, ann_as_bob = request_usd(ann, world, batch), signed_in("bob", "known to ann alone")
    assert ann_as_bob.get(reverse("profile")).status_code == 200
    ann_as_bob.post(url("approve", payment.pk))
    world.run("instructions.run")

    assert len(world.calls(SETTLE)) == 0, "Ann requested and approved the payment herself."


def test_an_old_person_form_does_not_bring_back_someone_who_was_deactivated(world):
    batch = world.open_batch()
    ann, cy = session_of(person("ann", "admin")), session_of(person("cy", "admin"))
    address = reverse("person", args=[with_password("leaver", "operator").user.pk])
    opened = filled(ann.get(address))
    cy.post(
        address,
        {name: value for name, value in filled(cy.get(address)).items() if name != "active"},
    )
    assert signed_in("leaver", PASSWORD).get(reverse("profile")).status_code == 302

    ann.post(address, opened | {"role": "approver"})  # she changes the role only

    signed_in("leaver", PASSWORD).post(url("approve", world.request(batch, "USD").pk))
    world.run("instructions.run")
    assert len(world.calls(SETTLE)) == 0, "The deactivated person signed in and approved a payment."


def test_an_old_schedule_form_does_not_turn_on_a_schedule_that_a_colleague_turned_off(world):
    world.set_controls(policy=AUTOMATIC)
    ann, cy = session_of(person("ann", "admin")), session_of(person("cy", "admin"))
    address = url("edit_schedule", "currency")
    submit(ann, address, cut_offs="10:00")
    opened = filled(ann.get(address))
    cy.post(
        address,
        {name: value for name, value in filled(cy.get(address)).items() if name != "enabled"},
    )
    assert not world.account.schedules.get().enabled

    ann.post(address, opened | {"warn_before_minutes": "45"})  # she changes the notice only

    at(world, 10, 0)
    policy_runs(world)
    assert len(world.calls(SETTLE)) == 0, "The schedule made a batch, and the policy paid it."


def test_resuming_one_halt_does_not_lift_a_later_halt_that_the_approver_has_not_seen(world):
    operator, approver = session_of(world.operator), session_of(world.approver)
    world.open_batch()
    operator.post(url("halt"), {"reason": "A drill"})
    world.set_controls(policy=AUTOMATIC)
    page = approver.get(url("account_settings"))
    assert "A drill" in text(page)
    session_of(world.admin).post(url("lift_halt"), button(page, url("lift_halt")))
    operator.post(url("halt"), {"reason": "The USD leg is disputed. Do not pay it."})
    world.account.refresh_from_db()
    assert "disputed" in world.account.halted_reason

    approver.post(url("lift_halt"), button(page, url("lift_halt")))

    policy_runs(world)
    assert len(world.calls(SETTLE)) == 0, "The policy paid the leg that the second halt was for."
