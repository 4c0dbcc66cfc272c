"""An account's assumptions about Kraken, and its tolerances. docs/assumptions.md explains each."""

from decimal import Decimal
from typing import Annotated, Any, Literal

import msgspec

from accounts.errors import BadInput
from accounts.stored_settings import StoredSettings


class Terms(StoredSettings, frozen=True, kw_only=True):
    fees_netted: bool = True
    transfer_id_is_refid: bool = True
    quote_sized_side: Literal["unknown", "base", "quote"] = "unknown"
    leg_decimals: dict[str, Annotated[int, msgspec.Meta(ge=0, le=18)]] = {}
    leg_tolerance_units: Decimal = Decimal("0.5")
    trade_tolerance_units: Decimal = Decimal("0.5")
    book_window_seconds: Annotated[int, msgspec.Meta(ge=0, le=86400)] = 60

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, units in self.amounts():
            if not 0 <= units <= 1_000_000:
                raise ValueError(f"{name} must be between 0 and 1000000")


def parse_terms(values: dict[str, Any]) -> Terms:
    try:
        return msgspec.convert(values, Terms)
    except msgspec.ValidationError as error:
        raise BadInput("invalid_terms", f"Terms: {error}.") from error
