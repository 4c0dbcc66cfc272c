from django.db.models import Q, QuerySet
from django.urls import path
from rest_framework import serializers

from accounts.models import Role
from settlement.api.serializers import Output
from settlement.api.views import ListView
from settlement.jobs.models import Job
from settlement.jobs.registry import kinds
from settlement.lists.filters import Filters


class JobSerializer(Output):
    class Meta:
        model = Job
        fields = ("kind", "due_at", "started_at", "succeeded_at", "failures", "error")


class JobFilters(Filters):
    kind = serializers.ChoiceField(sorted(kinds()))
    failing = serializers.BooleanField()

    def filter_failing(self, jobs: QuerySet[Job], failing: bool) -> QuerySet[Job]:
        return jobs.exclude(failures=0) if failing else jobs.filter(failures=0)


class Jobs(ListView):
    """The account's background work.

    Someone with a role on every account also sees the service's own.
    """

    roles = {"GET": Role.VIEWER}
    serializer_class = JobSerializer
    filters = JobFilters
    ordering = ("kind", "id")

    def get_queryset(self) -> QuerySet[Job]:
        own = Q(account=self.account)
        return Job.objects.filter(own | Q(account=None) if self.actor.role() else own)


urlpatterns = [path("accounts/<slug:slug>/jobs/", Jobs.as_view())]
