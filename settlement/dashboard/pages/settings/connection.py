"""From a new key to a live account: the history, the account check and the stream key."""

import json

from django.http import HttpResponse
from django.urls import path
from django.utils import timezone

from accounts.errors import Conflict
from accounts.models import Account, Credential, Role
from settlement.account_check.report import check_account
from settlement.account_check.results import all_passed, summarise
from settlement.dashboard.base.views import Visit, action, form_page, page
from settlement.dashboard.presenters.freshness import freshness
from settlement.instructions.kinds.api_keys import SUBJECT
from settlement.instructions.kinds.stream_keys import list_api_users, request_stream_key

_TONES = {"failed": "bad", "warning": "warn", "untested": "plain", "ok": "good"}  # worst first


@page
def connection(visit: Visit) -> HttpResponse:
    account = visit.account
    visit.actor.require(Role.OPERATOR, account)
    feeds = freshness([account], timezone.now())[account]
    has_key = account.credentials.filter(purpose=Credential.Purpose.PRIME_WS).exists()
    streams = has_key and not any(feed.source == "prime_trades" and feed.refusal for feed in feeds)
    stages = [
        ("Connected", not account.paused_reason),
        ("History", all(feed.complete_until or feed.state == "no_key" for feed in feeds)),
        ("Stream key", streams),
        ("Live", account.mode == Account.Mode.LIVE),
    ]
    return visit.render(
        "dashboard/settings/connection.html",
        feeds=feeds,
        stages=stages,
        streams=streams,
        making=account.instructions.filter(subject=SUBJECT).order_by("-id").first(),
    )


@form_page
def check(visit: Visit) -> HttpResponse:
    """Only a POST runs the account check, since the check spends the key's call budget."""
    visit.actor.require(Role.OPERATOR, visit.account)
    verdicts = (
        check_account(actor=visit.actor, account=visit.account)
        if visit.request.method == "POST"
        else []
    )
    verdicts.sort(key=lambda verdict: list(_TONES).index(verdict.status))
    return visit.render(
        "dashboard/settings/check.html",
        verdicts=[(one, _TONES[one.status], json.dumps(one.change)) for one in verdicts],
        failed=sum(one.status == "failed" for one in verdicts),
        all_passed=all_passed(verdicts),
        summary=summarise(verdicts),
        proposal_waits=visit.account.controls.filter(state="proposed").exists(),
    )


@action
def make_stream_key(visit: Visit) -> HttpResponse:
    instruction = request_stream_key(actor=visit.actor, account=visit.account)
    visit.done(f"Queued: {instruction.summary}.")
    return visit.redirect("connection")


@page
def api_users(visit: Visit) -> HttpResponse:
    try:
        users, problem = list_api_users(actor=visit.actor, account=visit.account), ""
    except Conflict as refusal:
        users, problem = [], str(refusal)
    return visit.render("dashboard/settings/api_users.html", users=users, problem=problem)


urlpatterns = [
    path("a/<slug:slug>/settings/connection/", connection, name="connection"),
    path("a/<slug:slug>/settings/connection/check/", check, name="check_account"),
    path("a/<slug:slug>/settings/connection/stream-key/", make_stream_key, name="make_stream_key"),
    path("a/<slug:slug>/settings/connection/api-users/", api_users, name="api_users"),
]
