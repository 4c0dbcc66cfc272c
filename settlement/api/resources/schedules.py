from datetime import datetime

from django.db.models import QuerySet
from django.urls import path
from django.utils import timezone
from drf_spectacular.utils import extend_schema
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response

from accounts.models import Role
from kraken_gateway.records import ASSET_KINDS
from settlement.api.serializers import Input, Output
from settlement.api.views import ListView
from settlement.batches.calendar import CALENDARS
from settlement.batches.models import Schedule
from settlement.instructions.models import Slot
from settlement.instructions.schedules import FIELDS, set_schedule
from settlement.lists.filters import Filters


class ScheduleSerializer(Output):
    cut_offs = serializers.ListField(
        child=serializers.RegexField(r"^\d\d:\d\d:00$"),
        help_text="Local times.",
    )
    next_cut_off = serializers.SerializerMethodField()

    class Meta:
        model = Schedule
        fields = ("asset_kind", *FIELDS, "next_cut_off")

    def get_next_cut_off(self, schedule: Schedule) -> datetime | None:
        return schedule.next_cut_off(timezone.now())


def _minutes(help_text: str) -> serializers.IntegerField:
    return serializers.IntegerField(
        required=False,
        min_value=1,
        max_value=7 * 24 * 60,
        help_text=help_text,
    )


class ScheduleChange(Input):
    asset_kind = serializers.ChoiceField(ASSET_KINDS, default="currency")
    enabled = serializers.BooleanField(required=False)
    cut_offs = serializers.ListField(
        child=serializers.TimeField(input_formats=["%H:%M", "%H:%M:%S"]),
        required=False,
        min_length=1,
        max_length=48,
    )
    time_zone = serializers.CharField(required=False, help_text="Such as Europe/London.")
    weekdays = serializers.ListField(
        child=serializers.IntegerField(min_value=1, max_value=7),
        required=False,
        min_length=1,
        help_text="1 is Monday.",
    )
    calendars = serializers.ListField(child=serializers.ChoiceField(CALENDARS), required=False)
    closed_days = serializers.ListField(
        child=serializers.DateField(),
        required=False,
        max_length=1000,
    )
    catch_up_minutes = _minutes("How late a batch may still be made.")
    confirm_within_minutes = _minutes("From the batch's creation.")
    settle_within_minutes = _minutes("From the batch's creation.")
    transfer_within_minutes = _minutes("From the transfer's start.")
    warn_before_minutes = _minutes("How long before a deadline it is announced.")


class ScheduleFilters(Filters):
    asset_kind = serializers.ChoiceField(ASSET_KINDS)


class SlotSerializer(Output):
    asset_kind = serializers.CharField(source="schedule.asset_kind")

    class Meta:
        model = Slot
        fields = ("at", "asset_kind", "state", "detail", "instruction")


class SlotFilters(Filters):
    asset_kind = serializers.ChoiceField(ASSET_KINDS, source="schedule__asset_kind")
    state = serializers.ChoiceField(Slot.State.choices)


class Schedules(ListView):
    roles = {"GET": Role.VIEWER, "POST": Role.ADMIN}
    serializer_class = ScheduleSerializer
    filters = ScheduleFilters
    ordering = ("asset_kind",)

    def get_queryset(self) -> QuerySet[Schedule]:
        return self.account.schedules.all()

    @extend_schema(request=ScheduleChange, responses={200: ScheduleSerializer})
    def post(self, request: Request, slug: str) -> Response:
        """Make or change the asset kind's schedule. A new one needs `cut_offs` and `time_zone`."""
        return self.show(
            set_schedule(actor=self.actor, account=self.account, **self.read(ScheduleChange)),
        )


class Slots(ListView):
    """Each cut-off that has come, and what became of it."""

    roles = {"GET": Role.VIEWER}
    serializer_class = SlotSerializer
    filters = SlotFilters

    def get_queryset(self) -> QuerySet[Slot]:
        return Slot.objects.filter(schedule__account=self.account).select_related("schedule")


urlpatterns = [
    path("accounts/<slug:slug>/schedules/", Schedules.as_view()),
    path("accounts/<slug:slug>/slots/", Slots.as_view()),
]
