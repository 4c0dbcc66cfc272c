"""The account codes that the journal posts to."""

from django import forms
from django.http import HttpResponse, QueryDict
from django.urls import path, reverse

from accounts.models import Role
from settlement.dashboard.base.filters import choice
from settlement.dashboard.base.forms import Editor, Section, posted, show_form
from settlement.dashboard.base.views import Visit, form_page
from settlement.reports.account_codes import DEFAULTS, LONGEST_CODE, Chart, Code, set_codes
from settlement.reports.models import AccountCode


class AssetCode(forms.Form):
    asset = forms.CharField(required=False, max_length=21)
    role = choice(AccountCode.Role.choices, blank="None")
    code = forms.CharField(required=False, max_length=LONGEST_CODE)

    def clean(self) -> None:
        if any(self.cleaned_data.values()):
            for name in [name for name, value in self.cleaned_data.items() if not value]:
                self.add_error(name, "Fill this in, or empty the whole row.")


AssetCodes = forms.formset_factory(AssetCode, extra=3)


class CodesForm(Editor):
    sections = (
        Section("For every asset", tuple(DEFAULTS), "An empty one goes back to its default."),
    )

    def __init__(self, data: QueryDict | None, chart: Chart) -> None:
        super().__init__(data, initial={role: chart.code(role, "") for role in DEFAULTS})
        self.fields = {
            role: forms.CharField(required=False, max_length=LONGEST_CODE) for role in DEFAULTS
        }
        own = [code._asdict() for code in chart.codes if code.asset]
        self.assets = AssetCodes(data, initial=None if data else own, prefix="assets")

    def clean(self) -> None:
        if not self.assets.is_valid():
            raise forms.ValidationError("Correct the table of assets.")

    def codes(self) -> list[Code]:
        general = [Code(role, "", code) for role, code in self.cleaned_data.items() if code]
        return [*general, *(Code(**row) for row in self.assets.cleaned_data if row.get("asset"))]


@form_page
def codes(visit: Visit) -> HttpResponse:
    visit.actor.require(Role.ADMIN, visit.account)
    form = CodesForm(posted(visit), Chart(visit.account))
    if form.is_valid():
        with form.showing_refusals():
            set_codes(actor=visit.actor, account=visit.account, codes=form.codes())
            visit.done("Saved. Journals that you download from now on use these codes.")
            return visit.redirect("account_codes")
    back = ("Settings", reverse("account_settings", args=[visit.slug]))
    return show_form(visit, form, "codes", commit="Save", back=back)


urlpatterns = [path("a/<slug:slug>/settings/codes/", codes, name="account_codes")]
