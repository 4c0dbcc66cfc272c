from decimal import Decimal

import pytest

from accounts.models import Account, SecondFactor
from accounts.policy import Policy
from accounts.terms import Terms
from settlement.dashboard.pages.settings.controls_form import ControlsForm
from tests.dashboard.settings_support import filled, new_account, submit
from tests.dashboard.support import text, url
from tests.world import person

EXACT = "12345678901234567890.123456789012345678"
LOOSER = {"assets-0-asset": "USD", "assets-0-auto_leg_limit": "50000"}


@pytest.fixture
def account(db):
    return new_account()


@pytest.fixture
def admin(account, visit):
    return visit(person("admin"))


def test_the_form_covers_every_setting_and_changes_none_by_itself(account, admin):
    account.stored_policy = {
        "assets": {
            "USD": {"auto_leg_limit": EXACT, "two_approvers_above": "0"},
            "BTC": {"auto_daily_limit": "1E-8"},
        },
        "batch_needs_approval": True,
        "orders": {"max_value": "0", "max_price_distance_percent": "0", "max_daily_value": "0"},
        "order_channel": "websocket",
        "transfers": {"max_value": "5", "max_daily_value": "7"},
    }
    account.stored_terms = {
        "leg_decimals": {"JPY": 0},
        "fees_netted": False,
        "quote_sized_side": "base",
    }
    account.save()

    assert "already in force" in text(submit(admin, url("edit_controls")))
    form = ControlsForm(
        admin.post("/", filled(admin.get(url("edit_controls")))).wsgi_request.POST,
        account,
    )
    assert form.is_valid()
    assert (set(form.policy()), set(form.terms())) == (
        set(Policy.__struct_fields__),
        set(Terms.__struct_fields__),
    )


def test_loosening_waits_for_a_second_admin_and_tightening_does_not(account, admin, visit):
    page = text(submit(admin, url("edit_controls"), **LOOSER | {"assets-0-auto_leg_limit": EXACT}))
    assert f"USD automatic limit per leg rises from 0 to {Decimal(EXACT):,}." in page
    assert "Approve version" not in page
    approval = url("approve_controls", account.controls.get().pk)
    assert admin.post(approval).status_code == 403
    assert Account.objects.get().policy == Policy()

    visit(person("second", "admin")).post(approval)
    assert Account.objects.get().policy.of("USD").auto_leg_limit == Decimal(EXACT)

    page = text(submit(admin, url("edit_controls"), approval_minutes="60"))
    assert Account.objects.get().policy.approval_minutes == 60
    assert "Approval lifetime (minutes) 240 60" in page
    assert "approved by second" in page


def test_approving_asks_for_the_second_factor(account, admin, visit):
    submit(admin, url("edit_controls"), **LOOSER)
    second = person("second", "admin")
    SecondFactor.objects.create(user=second.user, confirmed=True)

    asked = visit(second).post(url("approve_controls", account.controls.get().pk))

    assert "one_time_code" in filled(asked)
    assert account.controls.get().state == "proposed"


def test_a_proposal_can_be_withdrawn(account, admin):
    submit(admin, url("edit_controls"), **LOOSER)
    admin.post(url("reject_controls", account.controls.get().pk))
    assert account.controls.get().state == "rejected"


def test_a_stale_form_does_not_undo_a_newer_change(account, admin):
    stale = filled(admin.get(url("edit_controls")))
    submit(admin, url("edit_controls"), approval_minutes=30)

    assert "changed while this form was open" in text(
        admin.post(url("edit_controls"), stale | {"approval_minutes": 5}),
    )
    assert account.controls.count() == 1


def test_bad_input_is_named_and_kept(account, admin):
    for changes, cause in [
        (LOOSER | {"assets-0-asset": ""}, "Name the asset"),
        (LOOSER | {"assets-0-asset": "usd"}, "not an asset's common name"),
        (LOOSER | {"assets-1-asset": "USD"}, "USD is listed twice"),
        (LOOSER | {"assets-0-auto_leg_limit": "1e99"}, "no more than 38 digits"),
        (LOOSER | {"assets-0-auto_leg_limit": "NaN"}, "Enter a number"),
        ({"max_value": "100"}, "Orders need this limit too"),
    ]:
        refused = submit(admin, url("edit_controls"), **changes)
        assert cause in text(refused)
        assert changes.items() <= filled(refused).items()
    assert not account.controls.exists()
