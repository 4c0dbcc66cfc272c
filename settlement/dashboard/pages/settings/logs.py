"""Who did what, and how the background work is going."""

from django import forms
from django.db.models import Q
from django.http import HttpResponse
from django.urls import path

from accounts import audit
from settlement.dashboard.base.filters import Day, FilterForm
from settlement.dashboard.base.paging import paginate
from settlement.dashboard.base.views import Visit, page
from settlement.dashboard.presenters.differences import compare
from settlement.dashboard.presenters.freshness import is_late, is_listening
from settlement.jobs.models import Job
from settlement.jobs.registry import kinds


class AuditFilter(FilterForm):
    actor = forms.CharField(label="Person", required=False)
    # Not `action`: a control of that name would hide the form's own attribute from scripts.
    what = forms.CharField(label="Action starts with", required=False)
    subject = forms.CharField(required=False)
    request_id = forms.CharField(required=False)
    since = Day("From")
    until = Day("To", end=True)

    lookups = {
        "what": "action__startswith",
        "since": "at__gte",
        "until": "at__lte",
        "account": "account__slug",
    }


@page
def audit_log(visit: Visit) -> HttpResponse:
    """Of the account in the path, or of the whole service."""
    entries = audit.entries(actor=visit.actor, account=visit.account if visit.slug else None)
    form = AuditFilter(visit.request.GET)
    if not visit.slug:
        form.offer("account", (account.slug for account in visit.accounts))
    log = paginate(visit.request, form.narrow(entries), "-id")
    rows = [(entry, compare(entry.before, entry.after)) for entry in log.rows]
    return visit.render("dashboard/settings/audit.html", form=form, log=log, rows=rows)


@page
def jobs(visit: Visit) -> HttpResponse:
    own = Q(account=visit.account)
    rows = Job.objects.filter(
        own | Q(account=None) if visit.actor.role() else own,
        kind__in=kinds(),
    )
    listed = [(job, is_late(job), is_listening(job)) for job in rows.order_by("-failures", "kind")]
    return visit.render("dashboard/settings/jobs.html", jobs=listed)


urlpatterns = [
    path("settings/audit/", audit_log, name="audit_log"),
    path("a/<slug:slug>/settings/audit/", audit_log, name="account_audit_log"),
    path("a/<slug:slug>/settings/jobs/", jobs, name="jobs"),
]
