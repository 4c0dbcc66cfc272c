"""When batches are made, and what became of each cut-off."""

from datetime import datetime
from functools import cache
from itertools import islice
from typing import Any
from zoneinfo import ZoneInfo, available_timezones

from django import forms
from django.contrib.postgres.forms import SimpleArrayField
from django.forms.models import model_to_dict
from django.http import Http404, HttpResponse
from django.urls import path, reverse
from django.utils import timezone

from accounts.models import Role
from kraken_gateway.records import ASSET_KINDS
from settlement.batches.calendar import CALENDARS
from settlement.batches.models import Schedule
from settlement.dashboard.base.forms import Editor, Section, posted, show_form, ticks
from settlement.dashboard.base.paging import paginate
from settlement.dashboard.base.views import Visit, form_page, page
from settlement.instructions.models import Slot
from settlement.instructions.schedules import FIELDS, set_schedule

CUT_OFFS_SHOWN = 3
_DAYS = dict(enumerate(("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"), start=1))


@cache
def _zones() -> list[tuple[str, str]]:
    return [(name, name) for name in sorted(available_timezones())]


def _minutes(label: str, help_text: str, *, required: bool = True) -> forms.IntegerField:
    return forms.IntegerField(
        label=f"{label} (minutes)",
        min_value=1,
        max_value=7 * 24 * 60,
        help_text=help_text,
        required=required,
    )


class ScheduleForm(Editor):
    enabled = forms.BooleanField(label="Make a batch at each cut-off", required=False)
    cut_offs = SimpleArrayField(
        forms.TimeField(input_formats=["%H:%M"]),
        label="Cut-offs",
        max_length=48,
        help_text="Such as 11:30, 16:00.",
    )
    time_zone = forms.ChoiceField(choices=_zones)
    weekdays = ticks("Weekdays", _DAYS.items(), required=True)
    calendars = ticks("Closed on the holidays of", ((name, name.upper()) for name in CALENDARS))
    closed_days = SimpleArrayField(
        forms.DateField(input_formats=["%Y-%m-%d"]),
        label="Also closed on",
        required=False,
        max_length=1000,
        help_text="Such as 2027-12-24, 2027-12-31.",
    )
    catch_up_minutes = _minutes("Catch up within", "How late a batch may still be made.")
    confirm_within_minutes = _minutes("Confirm within", "From the batch's creation.")
    settle_within_minutes = _minutes("Settle within", "From the batch's creation, for every leg.")
    transfer_within_minutes = _minutes("Transfer within", "From when a transfer is seen to start.")
    warn_before_minutes = _minutes(
        "Warn before",
        "How long before a deadline it is announced.",
        required=False,
    )

    sections = (
        Section(
            "Calendar",
            ("enabled", "cut_offs", "time_zone", "weekdays", "calendars", "closed_days"),
        ),
        Section(
            "Deadlines",
            tuple(name for name in FIELDS if name.endswith("_minutes")),
            (
                "A missed deadline opens a break. Kraken publishes none,"
                " so use those of your agreement."
            ),
        ),
    )

    def clean_warn_before_minutes(self) -> int:
        return int(self.cleaned_data["warn_before_minutes"] or self.initial["warn_before_minutes"])

    def clean_weekdays(self) -> list[int]:
        return [int(day) for day in self.cleaned_data["weekdays"]]


@page
def schedules(visit: Visit) -> HttpResponse:
    held = {one.asset_kind: _shown(one, timezone.now()) for one in visit.account.schedules.all()}
    slots = Slot.objects.filter(schedule__account=visit.account).select_related(
        "schedule",
        "instruction",
    )
    return visit.render(
        "dashboard/settings/schedules.html",
        kinds=[(kind, held.get(kind)) for kind in ASSET_KINDS],
        slots=paginate(visit.request, slots, "-id", size=20),
    )


@form_page
def edit(visit: Visit, asset_kind: str) -> HttpResponse:
    visit.actor.require(Role.ADMIN, visit.account)
    if asset_kind not in ASSET_KINDS:
        raise Http404
    held = visit.account.schedules.filter(asset_kind=asset_kind).first()
    schedule = held or Schedule(cut_offs=[], time_zone="UTC", weekdays=[1, 2, 3, 4, 5])
    times = [f"{at:%H:%M}" for at in schedule.cut_offs]
    form = ScheduleForm(
        posted(visit),
        initial=model_to_dict(schedule, FIELDS) | {"cut_offs": times},
    )
    if form.is_valid():
        with form.showing_refusals():
            set_schedule(
                actor=visit.actor,
                account=visit.account,
                asset_kind=asset_kind,
                **form.cleaned_data,
            )
            visit.done("Saved. The schedule makes no batch for a cut-off that has gone by.")
            return visit.redirect("schedules")
    title, back = (
        f"Schedule of {asset_kind.replace('_', ' ')} batches",
        reverse("schedules", args=[visit.slug]),
    )
    return show_form(visit, form, title=title, commit="Save", back=("Schedules", back))


def _shown(schedule: Schedule, now: datetime) -> dict[str, Any]:
    coming = islice(schedule.cut_offs_after(now), CUT_OFFS_SHOWN if schedule.enabled else 0)
    return {
        "schedule": schedule,
        "days": ", ".join(_DAYS[day] for day in schedule.weekdays),
        "coming": [
            (at, f"{at.astimezone(ZoneInfo(schedule.time_zone)):%a %H:%M %Z}") for at in coming
        ],
    }


urlpatterns = [
    path("a/<slug:slug>/settings/schedules/", schedules, name="schedules"),
    path("a/<slug:slug>/settings/schedules/<slug:asset_kind>/", edit, name="edit_schedule"),
]
