import re

from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.urls import reverse

from accounts.models import AuditEntry, Grant, Token
from settlement.events.models import Delivery, Destination
from tests.dashboard.settings_support import add_rows, new_account, settings_pages
from tests.dashboard.support import url
from tests.world import person

RANKS = ["viewer", "operator", "approver", "admin", "service"]
MARKUP = "<img src=x onerror=alert(1)>"


def client_of(visit, account, rank):
    if rank == "service":
        return visit(person("admin"))
    actor = person(f"only-{rank}", role="")
    Grant.objects.create(user=actor.user, account=account, role=rank)
    return visit(actor)


def test_each_page_opens_for_its_role_and_no_lower_one(db, visit):
    add_rows(account := new_account(), 1)
    clients = [client_of(visit, account, rank) for rank in RANKS]

    for address, least in settings_pages().items():
        rank = RANKS.index(least)
        assert clients[rank].get(address).status_code == 200, address
        if rank:
            assert clients[rank - 1].get(address).status_code == 403, address
            assert clients[rank - 1].post(address).status_code in (403, 405), address


def test_each_action_is_refused_to_the_role_below(db, visit):
    add_rows(account := new_account(), 1)
    viewer, operator, approver, admin, _ = (client_of(visit, account, rank) for rank in RANKS)
    version, hook = account.controls.get(state="proposed").pk, Destination.objects.earliest("id").pk
    of_hook = ("remove_destination", "test_destination", "resend_failed")
    recorded = AuditEntry.objects.count()

    for client, address in [
        (viewer, url("halt")),
        (operator, url("lift_halt")),
        *(
            (approver, url(name))
            for name in ("observe", "resume_account", "make_stream_key", "apply_terms")
        ),
        *((approver, url(name, version)) for name in ("approve_controls", "reject_controls")),
        (approver, url("remove_grant", account.grants.earliest("id").pk)),
        *((admin, reverse(name, args=[hook])) for name in of_hook),
        (admin, reverse("resend_delivery", args=[Delivery.objects.earliest("id").pk])),
        (admin, reverse("revoke_any_token", args=[Token.objects.get().pk])),
    ]:
        assert client.post(address, {"reason": "Why not"}).status_code == 403, address
    assert approver.get(url("api_users")).status_code == 403
    assert AuditEntry.objects.count() == recorded


def test_no_page_makes_more_queries_for_more_rows(db, visit):
    account, client = new_account(), visit(person("admin"))
    client.get(url("jobs"))

    def queries():
        counts = {}
        for address in ["/", *settings_pages()]:
            with CaptureQueriesContext(connection) as captured:
                assert client.get(address).status_code == 200, address
            counts[address] = len(captured)
        return counts

    add_rows(account, 1)
    few = queries()
    for number in range(2, 5):
        add_rows(account, number)
    assert queries() == few


def test_pages_keep_text_as_text_and_show_no_address_whole(db, visit):
    add_rows(new_account(MARKUP), 1, MARKUP)
    client = visit(person("admin"))

    for address in settings_pages():
        page = client.get(address).content.decode()
        assert "&lt;img src=x" in page, address
        assert not re.search(
            r"""<img src=x|<style|\s(style|on[a-z]+)=["']|path-is-secret|whsec_""",
            page,
        ), address
