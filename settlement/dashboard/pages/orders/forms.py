"""The forms for a batch of orders. They only read what was typed: the use cases judge it."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, get_args

from django import forms
from django.http import QueryDict

from accounts.errors import BadInput, Conflict
from kraken_gateway.orders.order import CloseType, OrderType
from settlement.dashboard.base.forms import number
from settlement.dashboard.presenters.orders import CHOICES, choice_label, label

MAX_ROWS = 30  # with all their fields, still within what Django reads of one form
_ROW_KEY = re.compile(r"[0-9]{1,6}")
_ROW_PROBLEM = re.compile(r"(?:order|instruction) ([0-9]+): (.*)", re.DOTALL)
_BEFORE_ROW_PROBLEM = re.compile(r"[:;] (?=order [0-9]+: )")
_PRICE_KINDS = [
    ("", "A price"),
    ("pct", "An offset, in per cent"),
    ("quote", "An offset, in the quote asset"),
]


def _pick(
    name: str,
    values: Iterable[str] = (),
    blank: str = "Default",
    *,
    required: bool = False,
) -> Any:
    choices = [(value, choice_label(name, value)) for value in values or CHOICES[name]]
    return forms.ChoiceField(
        choices=[("", "Choose" if required else blank), *choices],
        required=required,
    )


def _price_kind(text: str) -> forms.ChoiceField:
    return forms.ChoiceField(label=text, choices=_PRICE_KINDS, required=False)


def _time(text: str) -> forms.DateTimeField:
    return forms.DateTimeField(
        label=text,
        required=False,
        widget=forms.TextInput({"type": "datetime-local"}),
    )


class Row(forms.Form):
    usual: ClassVar[tuple[str, ...]]
    use_required_attribute = False  # a row that is left empty is left out

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        for name, field in self.fields.items():
            field.label = field.label or label(name)

    def shown(self) -> list[forms.BoundField]:
        return [self[name] for name in self.usual]

    def folded(self) -> list[forms.BoundField]:
        return [field for field in self if field.name not in self.usual]

    def unfolded(self) -> bool:
        """Nothing that would be sent stays out of sight."""
        return any(field.value() for field in self.folded())

    def typed(self) -> dict[str, Any]:
        return {field.name: field.data for field in self if field.data}

    def terms(self) -> dict[str, Any]:
        given = self.cleaned_data.items()
        return {
            name: value for name, value in given if value not in (None, "") and value is not False
        }


class SpotRow(Row):
    usual = ("side", "order_type", "quantity", "limit_price", "time_in_force")

    side = _pick("side", ("buy", "sell"), required=True)
    order_type = _pick("order_type", get_args(OrderType), required=True)
    quantity = number(required=True)
    limit_price = number()
    time_in_force = _pick("time_in_force")
    limit_price_type = _price_kind("The limit price is")
    trigger_price = number()
    trigger_price_type = _price_kind("The trigger price is")
    trigger_reference = _pick("trigger_reference", ("last", "index"))
    display_quantity = number()
    starts_at = _time("Starts (UTC)")
    expires_at = _time("Expires (UTC)")
    fee_preference = _pick("fee_preference")
    self_trade_prevention = _pick(
        "self_trade_prevention",
        ("cancel_newest", "cancel_oldest", "cancel_both"),
    )
    leverage = forms.IntegerField(
        label="Leverage (REST only)",
        required=False,
        widget=forms.TextInput,
    )
    sender_sub_id = forms.CharField(label="Sender sub-id (WebSocket only)", required=False)
    close_order_type = _pick("order_type", get_args(CloseType), "Nothing")
    close_order_type.label = "Close each fill by"
    close_limit_price = number()
    close_limit_price_type = _price_kind("The close's limit price is")
    close_trigger_price = number()
    close_trigger_price_type = _price_kind("The close's trigger price is")
    in_quote = forms.BooleanField(required=False)
    post_only = forms.BooleanField(required=False)
    reduce_only = forms.BooleanField(required=False)
    margin = forms.BooleanField(label="On margin (WebSocket only)", required=False)

    def terms(self) -> dict[str, Any]:
        terms = super().terms()
        close = {
            name.removeprefix("close_"): terms.pop(name)
            for name in list(terms)
            if name.startswith("close_")
        }
        return terms | {"close": close}


class FuturesRow(Row):
    usual = ("action", "symbol", "side", "order_type", "size", "limit_price", "order_id")
    _NEW_ONLY = ("symbol", "side", "order_type", "trigger_signal", "reduce_only")
    _EDIT_ONLY = ("order_id", "size_mode")

    action = forms.ChoiceField(
        choices=[("", "New order"), ("edit", "Edit"), ("cancel", "Cancel")],
        required=False,
    )
    symbol = forms.CharField(required=False, widget=forms.TextInput({"placeholder": "PF_…"}))
    side = _pick("side", ("buy", "sell"), "Choose")
    order_type = _pick(
        "order_type",
        ("lmt", "post", "ioc", "fok", "mkt", "stp", "take_profit", "trailing_stop"),
        "Choose",
    )
    size = number()
    limit_price = number()
    order_id = forms.CharField(label="Order to change", required=False)
    stop_price = number()
    trigger_signal = _pick("trigger_signal", ("mark", "index", "last"))
    trailing_deviation = number()
    trailing_unit = _pick("trailing_unit", blank="None")
    size_mode = _pick("size_mode")
    reduce_only = forms.BooleanField(required=False)

    def clean(self) -> None:
        given = self.terms()
        action = given.pop("action")
        needed = ("symbol", "side", "order_type", "size") if action == "send" else ("order_id",)
        unused = {"send": self._EDIT_ONLY, "edit": self._NEW_ONLY}.get(
            action,
            given.keys() - {"order_id"},
        )
        for name in needed:
            if name not in given and name not in self.errors:
                self.add_error(name, "This field is required.")
        for name in given.keys() & unused:
            self.add_error(name, f"Leave this empty to {action} an order.")

    def terms(self) -> dict[str, Any]:
        return {"action": "send"} | super().terms()


class Rows:
    """A form's rows. Its buttons `add` and `remove` change them, and keep what was typed."""

    def __init__(
        self,
        kind: type[Row],
        data: QueryDict | None,
        first: dict[str, Any] | None = None,
    ) -> None:
        self.problems: list[str] = []  # that belong to no one row
        self.sent = data is not None and not {"add", "remove"} & data.keys()
        if data is None:
            self.forms = [kind(prefix="1", initial=first)]
            return
        keys = list(dict.fromkeys(data.getlist("row")))
        if not 1 <= len(keys) <= MAX_ROWS or not all(map(_ROW_KEY.fullmatch, keys)):
            raise BadInput("invalid", f"This form takes 1 to {MAX_ROWS} rows.")
        self.forms = [kind(data, prefix=key) for key in keys]
        if self.sent:
            self.forms = [form for form in self.forms if form.typed()] or self.forms[:1]
            return
        self.forms = [kind(prefix=one.prefix, initial=one.typed()) for one in self.forms]
        self.forms = [form for form in self.forms if form.prefix != data.get("remove")]
        if ("add" in data and self.has_room()) or not self.forms:
            self.forms.append(kind(prefix=str(max(map(int, keys)) + 1)))

    def has_room(self) -> bool:
        return len(self.forms) < MAX_ROWS

    def is_valid(self) -> bool:
        return self.sent and all(form.is_valid() for form in self.forms)

    def terms(self) -> list[dict[str, Any]]:
        return [form.terms() for form in self.forms]

    @contextmanager
    def showing_refusals(self) -> Iterator[None]:
        """Each problem beside the row that it names."""
        try:
            yield
        except (BadInput, Conflict) as refusal:
            for problem in refusal.details.get("problems") or _BEFORE_ROW_PROBLEM.split(
                str(refusal),
            ):
                named = _ROW_PROBLEM.fullmatch(problem)
                if named and 1 <= int(named[1]) <= len(self.forms):
                    self.forms[int(named[1]) - 1].add_error(None, _as_sentence(named[2]))
                else:
                    self.problems.append(problem.removesuffix(".") + ".")


def _as_sentence(problem: str) -> str:
    """The problem as a sentence, with each field named as the form names it."""
    text = re.sub(r"\b[a-z]+(?:_[a-z]+)+\b", lambda name: name[0].replace("_", " "), problem)
    return f"{text[:1].upper()}{text[1:].removesuffix('.')}."
