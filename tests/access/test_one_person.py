"""Every write that the API offers, with the test that shows why one person cannot do harm with it
alone.

A new route fails the first test until it is placed here and in docs/two-people.md. The dashboard
calls the same use cases as these routes.
"""

from decimal import Decimal
from pathlib import Path

import pytest

from accounts.access import Actor
from accounts.errors import Forbidden
from accounts.people import add_user
from settlement.instructions.controls import approve_controls, change_controls
from settlement.instructions.decisions import approve
from settlement.instructions.kinds.orders.parser import parse_orders
from settlement.instructions.kinds.orders.requests import request_spot_orders
from settlement.instructions.kinds.transfers.requests import request_wallet_transfer
from settlement.instructions.requests import request_payment
from settlement.reconcile.breaks.workflow import Selection, approve_write_off, request_write_off
from tests.access.support import PASSWORD
from tests.api.routes import WRITES
from tests.orders.desk import LIMITS, market
from tests.world import person

# Each test, and the routes that it answers for. `~` stands for accounts/<slug:slug>.
GUARDED = {
    "access/test_one_person.py::test_what_one_admin_begins_only_a_second_person_can_finish": """
        ~/instructions/ ~/instructions/<int:id>/approve/
        ~/orders/ ~/futures/batches/ ~/transfers/ ~/cover-plans/<int:id>/steps/<int:number>/request/
        ~/controls/ ~/controls/<int:id>/approve/
        ~/breaks/request-write-off/ ~/breaks/<int:id>/request-write-off/
        ~/breaks/approve-write-off/ ~/breaks/<int:id>/approve-write-off/
    """,
    "instructions/test_following.py::"
    "test_an_accepted_payment_that_reads_never_show_waits_for_a_person": """
        ~/instructions/<int:id>/decide/
    """,
    "reconcile/test_kraken_first.py::test_a_files_trade_never_counts_beside_krakens": """
        ~/imports/ ~/imports/<int:id>/confirm/
    """,
    "reconcile/test_evidence.py::"
    "test_a_break_whose_evidence_goes_stays_as_it_was_and_names_who_did_it": """
        ~/imports/<int:id>/withdraw/
        ~/book-rows/<int:id>/match/ ~/book-rows/<int:id>/unmatch/ ~/manual-matches/<int:id>/undo/
    """,
    "reconcile/test_evidence.py::"
    "test_a_hidden_fee_is_compared_again_the_next_day": "~/import-options/",
    "reconcile/test_evidence.py::test_nothing_that_one_person_does_renews_age_or_reprieve": """
        ~/breaks/resolve/ ~/breaks/<int:id>/resolve/
    """,
    "mirror/test_identity.py::test_a_kraken_account_cannot_be_connected_twice": "accounts/",
    "mirror/test_identity.py::test_another_accounts_key_is_refused_and_nothing_is_stored": "~/",
    "mirror/test_identity.py::"
    "test_a_wrong_key_stored_while_kraken_is_away_pauses_until_the_right_key_comes": """
        ~/resume/
    """,
    "instructions/test_policy.py::"
    "test_an_operator_halts_at_once_and_only_an_approver_resumes": "~/unhalt/",
    "funding/test_subaccount_identity.py::test_removing_and_registering_again_gains_nothing": """
        ~/subaccounts/ ~/subaccounts/<int:id>/
    """,
    "instructions/test_deadlines.py::"
    "test_a_deadline_that_was_announced_or_has_passed_cannot_be_lengthened": """
        ~/schedules/
    """,
    "access/test_second_person.py::test_nothing_but_a_confirmation_makes_a_login_independent": """
        people/ people/<str:name>/ people/<str:name>/confirm/ ~/grants/<str:name>/
    """,
    "access/test_second_person.py::"
    "test_resetting_a_colleagues_credential_joins_the_two_and_is_announced": """
        people/<str:name>/reset-password/ people/<str:name>/reset-second-factor/
        people/<str:name>/set-email/
    """,
    "access/test_second_person.py::test_an_admin_cannot_make_a_token_for_a_colleague": "tokens/",
    "events/test_silencing.py::test_a_silenced_channel_and_the_others_are_each_told_once": """
        alerts/<int:pk>/ webhooks/<int:pk>/
    """,
}
# These only stop something, add a note or a listener, or read.
HARMLESS = """
    ~/halt/ ~/sync/ ~/stream-key/ ~/account-codes/ ~/cover-plans/ ~/orders/cancel/
    ~/controls/<int:id>/reject/
    ~/instructions/<int:id>/cancel/ ~/instructions/<int:id>/reject/
    ~/imports/<int:id>/discard/ ~/imports/<int:id>/preview/
    ~/breaks/assign/ ~/breaks/comment/ ~/breaks/reopen/ ~/breaks/decline-write-off/
    ~/breaks/<int:id>/assign/ ~/breaks/<int:id>/comment/ ~/breaks/<int:id>/reopen/
    ~/breaks/<int:id>/decline-write-off/
    alerts/ alerts/<int:pk>/resend-failed/ alerts/<int:pk>/test/ deliveries/<int:pk>/resend/
    webhooks/ webhooks/<int:pk>/resend-failed/ webhooks/<int:pk>/rotate-secret/
    webhooks/<int:pk>/test/
    tokens/<int:pk>/revoke/
"""


def test_every_write_is_accounted_for():
    listed = " ".join([*GUARDED.values(), HARMLESS]).replace("~", "accounts/<slug:slug>").split()

    assert sorted(listed) == sorted({route.pattern for route in WRITES})
    for file, _, name in (test.partition("::") for test in GUARDED):
        assert f"def {name}(" in (Path(__file__).parent.parent / file).read_text()


def payment(world):
    world.firm.prime_trade()
    asked = request_payment(
        actor=world.admin,
        account=world.account,
        batch_id=world.open_batch().kraken_id,
        asset="USD",
    )
    return lambda actor: approve(actor=actor, instruction=asked).state == "queued"


def order(world):
    world.set_controls(policy={"orders": LIMITS})
    [asked] = request_spot_orders(
        actor=world.admin,
        account=world.account,
        pair="BTC/USD",
        orders=parse_orders([market()]),
    )
    return lambda actor: approve(actor=actor, instruction=asked).state == "queued"


def transfer(world):
    world.set_controls(policy={"transfers": {"max_value": "1000"}})
    asked = request_wallet_transfer(
        actor=world.admin,
        account=world.account,
        asset="USD",
        amount=Decimal(5),
    )
    return lambda actor: approve(actor=actor, instruction=asked).state == "queued"


def looser_policy(world):
    version = change_controls(
        actor=world.admin,
        account=world.account,
        policy={"approval_minutes": 600},
    )
    return lambda actor: approve_controls(actor=actor, version=version).state == "in_force"


def write_off(world):
    world.firm.prime_trade()
    world.firm.overstate_leg("USD", by="5")
    world.open_batch()
    selection = Selection(account=world.account, ids=[world.account.breaks.get(status="open").pk])
    request_write_off(actor=world.admin, selection=selection, text="Agreed with Kraken")
    return lambda actor: approve_write_off(actor=actor, selection=selection) == 1


@pytest.mark.parametrize("begin", [payment, order, transfer, looser_policy, write_off])
def test_what_one_admin_begins_only_a_second_person_can_finish(world, begin):
    world.run("mirror.reference")
    finish = begin(world)
    own_login = Actor(add_user(actor=world.admin, name="own", role="admin", password=PASSWORD))

    for same_person in (world.admin, own_login):
        with pytest.raises(Forbidden):
            finish(same_person)
    assert finish(person("colleague", "admin"))
