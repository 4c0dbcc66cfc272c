"""One Spot order, in terms that serve both REST and WebSocket v2."""

from datetime import datetime
from decimal import Decimal
from typing import Literal

from msgspec import Struct

Transport = Literal["rest", "websocket"]
# a price, or a signed offset in per cent or in the quote asset
PriceType = Literal["static", "pct", "quote"]
CloseType = Literal[
    "limit",
    "stop-loss",
    "stop-loss-limit",
    "take-profit",
    "take-profit-limit",
    "trailing-stop",
    "trailing-stop-limit",
]
OrderType = Literal["market", "iceberg", "settle-position", CloseType]


class Priced(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    limit_price: Decimal | None = None
    limit_price_type: PriceType = "static"
    trigger_price: Decimal | None = None
    trigger_price_type: PriceType = "static"


class Close(Priced, frozen=True, kw_only=True):
    """The opposite order that each fill spawns."""

    order_type: CloseType


class Order(Priced, frozen=True, kw_only=True):
    side: Literal["buy", "sell"]
    order_type: OrderType
    quantity: Decimal
    in_quote: bool = False  # the quantity is an amount of the quote asset; market buys only
    display_quantity: Decimal | None = None
    trigger_reference: Literal["last", "index"] | None = None
    time_in_force: Literal["gtc", "gtd", "ioc", "fok"] | None = None
    starts_at: datetime | None = None
    expires_at: datetime | None = None
    post_only: bool = False
    reduce_only: bool = False
    leverage: int | None = None  # REST only
    margin: bool = False  # WebSocket only: the pair's top leverage
    fee_preference: Literal["base", "quote"] | None = None
    self_trade_prevention: Literal["cancel_newest", "cancel_oldest", "cancel_both"] | None = None
    close: Close | None = None
    client_id: str | None = None
    userref: int | None = None
    sender_sub_id: str | None = None  # WebSocket only


def has_trigger(order_type: str) -> bool:
    return order_type.startswith(("stop-loss", "take-profit", "trailing-stop"))


def has_limit(order_type: str) -> bool:
    return order_type.endswith("limit") or order_type == "iceberg"


def undashed(client_id: str) -> str:
    """Kraken takes a UUID with or without its dashes, and does not say which it gives back."""
    return client_id.replace("-", "").lower()
