"""An account's policy and terms as one form, since a second proposal would make the first lapse."""

from decimal import Decimal
from functools import partial
from typing import Any

from django import forms
from django.http import QueryDict

from accounts.models import Account
from accounts.policy import AssetPolicy
from settlement.dashboard.base.forms import Editor, Section, number
from settlement.dashboard.presenters.controls import LABELS

_LIMITS = AssetPolicy.__struct_fields__
_ORDERS = ("max_value", "max_daily_value", "max_price_distance_percent")
_POLICY = ("approval_minutes", "batch_needs_approval", "order_channel")
_TERMS = (
    "leg_tolerance_units",
    "trade_tolerance_units",
    "book_window_seconds",
    "quote_sized_side",
    "fees_netted",
    "transfer_id_is_refid",
)
_number = partial(number, min_value=0, max_digits=38, decimal_places=18)


class AssetRow(forms.Form):
    asset = forms.CharField(required=False, max_length=21)
    auto_leg_limit = _number(LABELS["auto_leg_limit"])
    auto_daily_limit = _number(LABELS["auto_daily_limit"])
    two_approvers_above = _number(LABELS["two_approvers_above"])
    leg_decimals = forms.IntegerField(
        label=LABELS["leg_decimals"],
        required=False,
        min_value=0,
        max_value=18,
    )

    def clean(self) -> None:
        if not self.cleaned_data.get("asset") and any(
            value not in (None, "") for value in self.cleaned_data.values()
        ):
            self.add_error("asset", "Name the asset, or empty the whole row.")


AssetRows = forms.formset_factory(AssetRow, extra=3)


class ControlsForm(Editor):
    based_on = forms.CharField(widget=forms.HiddenInput, required=False)
    approval_minutes = forms.IntegerField(
        label=LABELS["approval_minutes"],
        min_value=1,
        max_value=7 * 24 * 60,
        help_text="Unsent by then, it is void.",
    )
    batch_needs_approval = forms.BooleanField(
        label=LABELS["batch_needs_approval"],
        required=False,
    )
    max_value = _number(LABELS["max_value"], "Of one instruction. Empty turns orders off.")
    max_daily_value = _number(LABELS["max_daily_value"], "Empty sets no daily limit.")
    max_price_distance_percent = _number(LABELS["max_price_distance_percent"])
    order_channel = forms.ChoiceField(
        label=LABELS["order_channel"],
        choices=[("rest", "REST"), ("websocket", "WebSocket")],
    )
    transfer_max_value = _number(LABELS["transfer_max_value"], "Empty turns transfers off.")
    transfer_max_daily_value = _number(
        LABELS["transfer_max_daily_value"],
        "Empty sets no daily limit.",
    )
    leg_tolerance_units = _number(
        LABELS["leg_tolerance_units"],
        "In units of the last decimal. 1 allows for cutting off.",
        required=True,
    )
    trade_tolerance_units = _number(
        LABELS["trade_tolerance_units"],
        "Between a Spot trade and its ledger entries.",
        required=True,
    )
    book_window_seconds = forms.IntegerField(
        label=LABELS["book_window_seconds"],
        min_value=0,
        max_value=86400,
        help_text="For matching the books by time.",
    )
    quote_sized_side = forms.ChoiceField(
        label=LABELS["quote_sized_side"],
        choices=[
            ("unknown", "Unknown: its legs stay unproven"),
            ("base", "The base's"),
            ("quote", "The quote's"),
        ],
    )
    fees_netted = forms.BooleanField(label=LABELS["fees_netted"], required=False)
    transfer_id_is_refid = forms.BooleanField(
        label=LABELS["transfer_id_is_refid"],
        required=False,
    )

    sections = (
        Section("Approvals", ("approval_minutes", "batch_needs_approval")),
        Section(
            "Orders and transfers",
            (*_ORDERS, "order_channel", "transfer_max_value", "transfer_max_daily_value"),
            "Values are in the reporting currency.",
        ),
        Section(
            "Terms",
            _TERMS,
            "What we assume about Kraken. The account check tests it on your own batches.",
        ),
    )

    def __init__(self, data: QueryDict | None, account: Account) -> None:
        policy, terms = account.policy.as_json(), account.terms.as_json()
        self.in_force = str(
            account.controls.filter(state="in_force").values_list("pk", flat=True).first() or "",
        )
        transfers = {
            f"transfer_{name}": value for name, value in (policy["transfers"] or {}).items()
        }
        initial = {"based_on": self.in_force, **transfers}
        super().__init__(data, initial=policy | terms | (policy["orders"] or {}) | initial)
        self.assets = AssetRows(
            data,
            initial=None if data else asset_rows(account),
            prefix="assets",
        )

    def clean(self) -> None:
        if self.cleaned_data.get("based_on") != self.in_force:
            raise forms.ValidationError(
                "The controls changed while this form was open. Open it again.",
            )
        if not self.assets.is_valid():
            raise forms.ValidationError("Correct the table of assets.")
        names = [row["asset"] for row in self._rows()]
        if twice := next((name for name in names if names.count(name) > 1), None):
            raise forms.ValidationError(f"{twice} is listed twice.")
        if (
            self.cleaned_data.get("max_value") is not None
            and not self["max_price_distance_percent"].data
        ):
            self.add_error("max_price_distance_percent", "Orders need this limit too.")

    def policy(self) -> dict[str, Any]:
        given = self.cleaned_data
        orders = _given(given, *_ORDERS)
        entered = _given(given, "transfer_max_value", "transfer_max_daily_value")
        transfers = {name.removeprefix("transfer_"): value for name, value in entered.items()}
        return _given(given, *_POLICY) | {
            "assets": {
                row["asset"]: limits for row in self._rows() if (limits := _given(row, *_LIMITS))
            },
            "orders": orders if "max_value" in orders else None,
            "transfers": transfers if "max_value" in transfers else None,
        }

    def terms(self) -> dict[str, Any]:
        decimals = {
            row["asset"]: row["leg_decimals"]
            for row in self._rows()
            if row["leg_decimals"] is not None
        }
        return _given(self.cleaned_data, *_TERMS) | {"leg_decimals": decimals}

    def _rows(self) -> list[dict[str, Any]]:
        return [row for row in self.assets.cleaned_data if row.get("asset")]


def asset_rows(account: Account) -> list[dict[str, Any]]:
    limits, decimals = account.policy.as_json()["assets"], account.terms.leg_decimals
    return [
        {"asset": asset, "leg_decimals": decimals.get(asset), **limits.get(asset, {})}
        for asset in sorted({*limits, *decimals})
    ]


def _given(values: dict[str, Any], *names: str) -> dict[str, Any]:
    found = {name: values[name] for name in names if values[name] is not None}
    return {
        name: f"{value:f}" if isinstance(value, Decimal) else value for name, value in found.items()
    }
