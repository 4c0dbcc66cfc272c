"""What an account may do, and on whose word.

By default: one approver, nothing automatic, no orders or transfers.
"""

from decimal import Decimal
from typing import Annotated, Any, Literal

import msgspec

from accounts.errors import BadInput
from accounts.stored_settings import StoredSettings


class _Limits(StoredSettings, frozen=True, kw_only=True):
    def __post_init__(self) -> None:
        super().__post_init__()
        for name, amount in self.amounts():
            if not (0 <= amount < 10**20 and amount == round(amount, 18)):
                raise ValueError(
                    f"{name} must be zero or more, within 20 digits before the point and 18 after",
                )


class AssetPolicy(_Limits, frozen=True, kw_only=True):
    """Amounts are in the asset itself."""

    auto_leg_limit: Decimal = Decimal(0)
    auto_daily_limit: Decimal = Decimal(0)  # over any 24 hours
    two_approvers_above: Decimal | None = None


class OrderLimits(_Limits, frozen=True, kw_only=True, omit_defaults=True):
    """The JSON leaves out a daily limit that is not set."""

    max_value: Decimal  # of one instruction, in the reporting currency
    max_price_distance_percent: Decimal
    max_daily_value: Decimal | None = None  # of all instructions, over any 24 hours


class TransferLimits(_Limits, frozen=True, kw_only=True, omit_defaults=True):
    max_value: Decimal
    max_daily_value: Decimal | None = None


class Policy(_Limits, frozen=True, kw_only=True):
    assets: dict[str, AssetPolicy] = {}
    # how long an approval lasts
    approval_minutes: Annotated[int, msgspec.Meta(ge=1, le=7 * 24 * 60)] = 240
    batch_needs_approval: bool = False
    orders: OrderLimits | None = None
    order_channel: Literal["rest", "websocket"] = "rest"
    transfers: TransferLimits | None = None

    def of(self, asset: str) -> AssetPolicy:
        return self.assets.get(asset, AssetPolicy())

    def approvers_for(self, asset: str, amount: Decimal) -> int:
        threshold = self.of(asset).two_approvers_above
        return 2 if threshold is not None and amount > threshold else 1


def parse_policy(values: dict[str, Any]) -> Policy:
    try:
        return msgspec.convert(values, Policy)
    except msgspec.ValidationError as error:
        raise BadInput("invalid_policy", f"Policy: {error}.") from error
