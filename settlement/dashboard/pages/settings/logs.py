"""Who did what, and how the background work is going."""

from django import forms
from django.db.models import Q
from django.http import HttpResponse
from django.urls import path

from settlement.dashboard.base.filters import FilterForm
from settlement.dashboard.base.views import Visit, page
from settlement.dashboard.presenters.differences import compare
from settlement.dashboard.presenters.freshness import is_late, is_listening
from settlement.jobs.models import Job
from settlement.jobs.registry import kinds
from settlement.lists.audit import ACCOUNT_AUDIT_LOG, AUDIT_LOG


class AccountAuditFilterForm(FilterForm):
    listing = ACCOUNT_AUDIT_LOG
    shown = ("actor", "what", "subject", "request_id", "since", "until")
    # A control named `action` would hide the form's own `action` attribute from scripts.
    filter_names = {"what": "action"}
    actor = forms.CharField(label="Person", required=False)
    what = forms.CharField(label="Action starts with", required=False)


class AuditFilterForm(AccountAuditFilterForm):
    listing = AUDIT_LOG

    def __init__(self, visit: Visit) -> None:
        super().__init__(visit)
        self.offer("account", (account.slug for account in visit.accounts))


@page
def audit_log(visit: Visit) -> HttpResponse:
    """The log of the account in the path, or else of the whole service."""
    form = AccountAuditFilterForm(visit) if visit.slug else AuditFilterForm(visit)
    log = form.page()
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
