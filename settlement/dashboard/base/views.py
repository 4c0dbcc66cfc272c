"""What every view starts from: who is asking, about which account, and how a refusal is shown."""

from collections.abc import Callable
from functools import cached_property, wraps
from typing import Any

from django.contrib import messages
from django.http import Http404, HttpRequest, HttpResponse, HttpResponseRedirect
from django.shortcuts import render
from django.template.loader import render_to_string
from django.urls import reverse
from django.utils.http import url_has_allowed_host_and_scheme
from django.views.decorators.cache import never_cache
from django.views.decorators.http import require_http_methods

from accounts.access import Actor
from accounts.errors import BadInput, Forbidden, Refusal
from accounts.models import Account, Role, User
from settlement.dashboard.presenters.amounts import sentence

View = Callable[..., HttpResponse]
# Of this attempt alone: after a second click, the first may well have sent a payment.
NOTHING_MOVED = "This attempt moved no money."


class Visit:
    def __init__(self, request: HttpRequest, slug: str | None = None) -> None:
        # an Actor without a user would be the service itself
        if not isinstance(request.user, User):
            raise Http404
        self.request, self.slug = request, slug
        self.actor = Actor(request.user)
        self.came_from = request.headers.get("Referer", "")

    @cached_property
    def accounts(self) -> list[Account]:
        """The accounts that this person may see."""
        return list(self.actor.accounts())

    @cached_property
    def account(self) -> Account:
        """The one in the path. An account that is not theirs looks like one that does not exist."""
        for account in self.accounts:
            if account.slug == self.slug:
                return account
        raise Http404

    @cached_property
    def may(self) -> dict[str, bool]:
        """Which roles this person has, for templates: `{% if visit.may.operator %}`."""
        return {
            role: self.actor.may(role, self.account if self.slug else None) for role in Role.values
        }

    def render(self, template: str, *, status: int = 200, **context: Any) -> HttpResponse:
        shared = {"visit": self, "account": self.account if self.slug else None}
        return render(self.request, template, shared | context, status=status)

    def redirect(self, name: str, *args: object) -> HttpResponse:
        """Redirect to a named route. If the path names an account, its slug is passed on."""
        return HttpResponseRedirect(reverse(name, args=[self.slug, *args] if self.slug else args))

    def back(self) -> HttpResponse:
        """Redirect to the page that the form was on."""
        ours = url_has_allowed_host_and_scheme(self.came_from, self.request.get_host())
        return HttpResponseRedirect(self.came_from if ours else reverse("today"))

    def done(self, message: str) -> None:
        messages.success(self.request, message)

    def refused(self, refusal: Refusal) -> None:
        # Any other refusal may quote what was typed, which must stay as it was.
        cause = sentence(str(refusal)) if "blockers" in refusal.details else refusal
        messages.error(self.request, f"{cause} {NOTHING_MOVED}")


def _view_decorator(*methods: str) -> Callable[[View], View]:
    def decorate(view: View) -> View:
        @wraps(view)
        def respond(request: HttpRequest, slug: str | None = None, **parts: Any) -> HttpResponse:
            visit = Visit(request, slug)
            if slug:
                _remember(visit.request, visit.account)
            try:
                _refuse_null_characters(request)
                return view(visit, **parts)
            except Refusal as refusal:
                return _explain(visit, refusal)

        return never_cache(require_http_methods(methods)(respond))

    return decorate


page = _view_decorator("GET", "HEAD")
form_page = _view_decorator("GET", "HEAD", "POST")


def action(view: View) -> View:
    """A view that takes only a POST.

    A form that is sent after its session has ended comes back as a GET once the person has signed
    in again, so the 405 is given a page that explains it.
    """
    post_only = _view_decorator("POST")(view)

    @wraps(post_only)
    def respond(request: HttpRequest, **parts: Any) -> HttpResponse:
        response = post_only(request, **parts)
        if response.status_code == 405:
            response.content = render_to_string("405.html")
        return response

    return respond


def _remember(request: HttpRequest, account: Account) -> None:
    """The sidebar stays on this account. A tab that merely refreshes itself has no say."""
    if "HX-Request" not in request.headers and request.session.get("account") != account.slug:
        request.session["account"] = account.slug


def _refuse_null_characters(request: HttpRequest) -> None:
    if any(
        "\0" in value
        for data in (request.GET, request.POST)
        for _, values in data.lists()
        for value in values
    ):
        raise BadInput("invalid", "Text cannot contain a null character.")


def _explain(visit: Visit, refusal: Refusal) -> HttpResponse:
    if visit.request.method == "POST" and not isinstance(refusal, Forbidden):
        visit.refused(refusal)
        return visit.back()
    return visit.render(
        "dashboard/refused.html",
        status=refusal.status,
        refusal=refusal,
        outcome=NOTHING_MOVED,
    )
