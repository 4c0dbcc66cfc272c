"""The least role of every API route, written out so that a new route or a lowered role is a
decision.
"""

import pytest
from django.db import transaction

from accounts.models import Account, Grant
from settlement.events.models import Event
from tests.api.routes import ROUTES
from tests.api.support import Caller

ROLES = ["anyone", "viewer", "operator", "approver", "admin"]
# A line is methods, then a route. `~` stands for accounts/<slug:slug>.
LEAST_ROLES = {
    "anyone": """
        GET accounts/
        GET docs/
        GET events/
        GET me/
        GET schema/
        GET POST tokens/
        POST tokens/<int:pk>/revoke/
    """,
    "viewer": """
        GET audit/head/
        GET ~/
        GET ~/account-codes/
        GET ~/balances/
        GET ~/batches/
        GET ~/batches/<str:id>/
        GET ~/batches/<str:id>/forecast/
        GET ~/batches/<str:id>/journal/
        GET ~/batches/<str:id>/pack/
        GET ~/batches/<str:id>/statement/
        GET ~/book-rows/
        GET ~/book-rows/<int:id>/match/
        GET ~/break-groups/
        GET ~/breaks/
        GET ~/breaks/<int:id>/
        GET ~/controls/
        GET ~/cover-plans/
        GET ~/cover-plans/<int:id>/
        GET ~/feeds/
        GET ~/funding/
        GET ~/futures/fills/
        GET ~/futures/positions/
        GET ~/import-options/
        GET ~/imports/
        GET ~/imports/<int:id>/
        GET ~/instructions/
        GET ~/instructions/<int:id>/
        GET ~/jobs/
        GET ~/journal/
        GET ~/ledger-entries/
        GET ~/manual-matches/
        GET ~/orders/
        GET ~/orders/feeds/
        GET ~/runs/
        GET ~/schedules/
        GET ~/slots/
        GET ~/subaccounts/
        GET ~/trades/
        GET ~/trades/<str:trade_id>/match/
    """,
    "operator": """
        POST ~/book-rows/<int:id>/match/
        POST ~/book-rows/<int:id>/unmatch/
        POST ~/breaks/assign/
        POST ~/breaks/comment/
        POST ~/breaks/reopen/
        POST ~/breaks/request-write-off/
        POST ~/breaks/resolve/
        POST ~/breaks/<int:id>/assign/
        POST ~/breaks/<int:id>/comment/
        POST ~/breaks/<int:id>/reopen/
        POST ~/breaks/<int:id>/request-write-off/
        POST ~/breaks/<int:id>/resolve/
        GET ~/check/
        POST ~/cover-plans/
        POST ~/cover-plans/<int:id>/steps/<int:number>/request/
        POST ~/futures/batches/
        POST ~/halt/
        PUT ~/import-options/
        POST ~/imports/
        POST ~/imports/<int:id>/confirm/
        POST ~/imports/<int:id>/discard/
        POST ~/imports/<int:id>/preview/
        POST ~/imports/<int:id>/withdraw/
        POST ~/instructions/
        POST ~/instructions/<int:id>/cancel/
        POST ~/manual-matches/<int:id>/undo/
        POST ~/orders/
        POST ~/orders/cancel/
        POST ~/sync/
        POST ~/transfers/
    """,
    "approver": """
        POST ~/breaks/approve-write-off/
        POST ~/breaks/decline-write-off/
        POST ~/breaks/<int:id>/approve-write-off/
        POST ~/breaks/<int:id>/decline-write-off/
        POST ~/instructions/<int:id>/approve/
        POST ~/instructions/<int:id>/decide/
        POST ~/instructions/<int:id>/reject/
        POST ~/unhalt/
    """,
    "admin": """
        POST accounts/
        GET POST alerts/
        GET PATCH DELETE alerts/<int:pk>/
        POST alerts/<int:pk>/resend-failed/
        POST alerts/<int:pk>/test/
        GET audit/
        GET deliveries/
        POST deliveries/<int:pk>/resend/
        GET POST people/
        GET PATCH people/<str:name>/
        POST people/<str:name>/confirm/
        POST people/<str:name>/reset-password/
        POST people/<str:name>/reset-second-factor/
        POST people/<str:name>/set-email/
        GET POST webhooks/
        GET PATCH DELETE webhooks/<int:pk>/
        POST webhooks/<int:pk>/resend-failed/
        POST webhooks/<int:pk>/rotate-secret/
        POST webhooks/<int:pk>/test/
        PATCH ~/
        PUT ~/account-codes/
        GET ~/audit/
        POST ~/controls/
        POST ~/controls/<int:id>/approve/
        POST ~/controls/<int:id>/reject/
        GET ~/grants/
        PUT DELETE ~/grants/<str:name>/
        GET ~/prime-api-users/
        POST ~/resume/
        POST ~/schedules/
        POST ~/stream-key/
        POST ~/subaccounts/
        DELETE ~/subaccounts/<int:id>/
    """,
}
TABLE = {
    f"{method} {route.replace('~', 'accounts/<slug:slug>')}": role
    for role, lines in LEAST_ROLES.items()
    for *methods, route in map(str.split, lines.strip().splitlines())
    for method in methods
}


def test_the_table_lists_every_route_and_no_other():
    assert set(TABLE) == set(map(str, ROUTES))


def status(route, caller):
    with transaction.atomic():
        reply = route.call(caller.client)
        transaction.set_rollback(True)
    hidden = reply.status_code == 404 and reply.json()["message"] == "There is no such account."
    return (
        "hidden" if hidden else {401: "stranger", 403: "refused"}.get(reply.status_code, "allowed")
    )


@pytest.mark.parametrize("role", ROLES[1:])
@pytest.mark.parametrize("held_on", ["every account", "firm", "other"])
def test_every_route_answers_each_role_as_the_table_says(db, role, held_on):
    accounts = {slug: Account.objects.create(slug=slug, name=slug) for slug in ("firm", "other")}
    caller = Caller("caller", role=role if held_on == "every account" else "")
    if held_on in accounts:
        Grant.objects.create(user=caller.user, account=accounts[held_on], role=role)
    # the feed cannot number new events within the transaction that `status` opens
    Event.objects.all().delete()

    def expected(route):
        under_account = "<slug:slug>" in route.pattern
        if under_account and held_on == "other":
            return "hidden"
        held = role if under_account or held_on == "every account" else "anyone"
        return "allowed" if ROLES.index(held) >= ROLES.index(TABLE[str(route)]) else "refused"

    listed = [route for route in ROUTES if str(route) in TABLE]
    assert {str(route): status(route, caller) for route in listed} == {
        str(route): expected(route) for route in listed
    }
