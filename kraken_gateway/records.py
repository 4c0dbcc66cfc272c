"""What Kraken reports, as plain values. Asset and pair codes are left as Kraken spelled them.

Times are aware and in UTC. `extra` holds the fields that have no place here, ready for JSON, or
None.
"""

from datetime import datetime
from decimal import Decimal
from typing import Any, Generic, Literal, TypeVar

from msgspec import Struct

from kraken_gateway.signing import ApiKey

T = TypeVar("T")
Extra = dict[str, Any] | None
AssetKind = Literal["currency", "tokenized_equity"]
ASSET_KINDS: tuple[AssetKind, ...] = ("currency", "tokenized_equity")
MAIN_WALLET = "spot / main"


class Reply(Struct, Generic[T], frozen=True):
    """A parsed answer, with the bytes that it came from."""

    endpoint: str
    value: T
    body: bytes
    trace_id: str = ""


class Page(Struct, Generic[T], frozen=True):
    rows: list[T]
    next: str | None  # what to send for the following page; None on the last


class Asset(Struct, frozen=True, kw_only=True):
    code: str
    altname: str
    aclass: str
    decimals: int


class Pair(Struct, frozen=True, kw_only=True):
    code: str
    altname: str
    wsname: str
    base: str
    quote: str
    aclass_base: str = "currency"
    pair_decimals: int | None = None
    lot_decimals: int | None = None
    tick_size: Decimal | None = None
    ordermin: Decimal | None = None
    costmin: Decimal | None = None
    status: str = ""


class Trade(Struct, frozen=True, kw_only=True, gc=False):
    """One revision of a Prime trade, or a Spot trade."""

    source: Literal["prime", "spot"]
    trade_id: str
    order_id: str
    symbol: str
    side: Literal["buy", "sell"]
    quantity: Decimal  # always in the base asset, even where the order was sized in the quote
    amount: Decimal  # always in the quote asset, before the fee
    price: Decimal | None
    fee: Decimal
    fee_asset: str  # empty where Kraken names none, as on every Spot trade
    executed_at: datetime
    revised_at: datetime  # when this revision was made
    revision: int = 0
    status: str = "confirmed"  # or "pending", "cancelled", or an unknown word in lower case
    margin: bool = False  # opens or closes a margin position
    quote_sized: bool = False  # Prime's Currency was the quote, so Side may refer to either asset
    extra: Extra = None


class LedgerEntry(Struct, frozen=True, kw_only=True, gc=False):
    entry_id: str
    refid: str
    time: datetime
    type: str
    subtype: str
    asset: str
    amount: Decimal
    fee: Decimal
    balance: Decimal | None  # None where a file leaves it out
    aclass: str = ""
    wallet: str = MAIN_WALLET
    extra: Extra = None


class Balance(Struct, frozen=True, kw_only=True):
    asset: str
    balance: Decimal
    available: Decimal  # for trading: balance + credit - credit_used - hold_trade
    credit: Decimal = Decimal(0)  # the size of the credit line
    credit_used: Decimal = Decimal(0)


class Funding(Struct, frozen=True, kw_only=True):
    """A deposit or a withdrawal. Amount and fee are unsigned, as Kraken gives them."""

    kind: Literal["deposit", "withdrawal"]
    refid: str
    asset: str
    amount: Decimal
    fee: Decimal
    time: datetime
    status: str  # in lower case: initial, pending, settled, success, failure
    status_prop: str = ""
    extra: Extra = None


class Wallet(Struct, frozen=True, kw_only=True):
    account_id: str
    type: str
    status: str
    name: str
    is_default: bool  # the wallet that calls without account_id cover


class KeyInfo(Struct, frozen=True, kw_only=True):
    name: str
    permissions: frozenset[str]
    nonce: int
    has_nonce_window: bool  # Kraken then accepts a nonce that is lower than the last
    valid_until: datetime | None
    query_from: datetime | None
    query_to: datetime | None


class SystemStatus(Struct, frozen=True, kw_only=True):
    status: str
    time: datetime


class LegTransfer(Struct, frozen=True, kw_only=True):
    external_id: str
    amount: Decimal


class Leg(Struct, frozen=True, kw_only=True):
    asset: str
    amount: Decimal
    direction: str
    status: str
    can_settle: bool
    settled_at: datetime | None = None
    latest_transfer: Extra = None
    transfers: tuple[LegTransfer, ...] = ()
    extra: Extra = None


class Batch(Struct, frozen=True, kw_only=True):
    batch_id: str
    asset_kind: str
    status: str
    confirmed: bool
    created_at: datetime
    updated_at: datetime | None
    trade_count: int
    legs: tuple[Leg, ...]
    trade_ids: tuple[str, ...] | None  # None where the reply has no list, as List's may not
    extra: Extra = None


class StartedTransfer(Struct, frozen=True, kw_only=True):
    """The answer to settling a leg."""

    transfer_id: str
    status: str  # pending, completed or failed
    asset: str
    amount: Decimal


class PrimeBalance(Struct, frozen=True, kw_only=True):
    currency: str
    amount: Decimal
    available: Decimal


class Exposure(Struct, frozen=True, kw_only=True):
    currency: str
    used: Decimal
    limit: Decimal
    status: str
    time: datetime


class Export(Struct, frozen=True, kw_only=True):
    export_id: str
    report: str
    description: str
    status: str  # in lower case: queued, processing, processed
    created_at: datetime | None
    completed_at: datetime | None
    data_start: datetime | None
    data_end: datetime | None


class ApiUser(Struct, frozen=True, kw_only=True):
    user_id: str
    name: str
    status: str
    roles: tuple[str, ...]


class ApiUserKey(Struct, frozen=True, kw_only=True):
    """A Prime API user's key, less its secret."""

    key_id: str
    user_id: str
    permissions: tuple[str, ...]
    whitelisted_ips: tuple[str, ...]
    key_ending: str  # the last characters of the public key, enough to tell keys apart
    fingerprint: str = ""  # of the public key; empty if Kraken did not show it


class IssuedKey(Struct, frozen=True, kw_only=True):
    """A new key. Kraken shows its secret only this once."""

    details: ApiUserKey
    credential: ApiKey


class Ticker(Struct, frozen=True, kw_only=True):
    pair: str
    bid: Decimal
    ask: Decimal
    last: Decimal


class Level(Struct, frozen=True):
    price: Decimal
    quantity: Decimal


class OrderBook(Struct, frozen=True, kw_only=True):
    """Each side has its best price first."""

    bids: tuple[Level, ...]
    asks: tuple[Level, ...]


class OrderResult(Struct, frozen=True, kw_only=True):
    """What became of one order in a request. An `unknown` one must be looked up."""

    outcome: Literal["placed", "validated", "refused", "unknown"]
    order_id: str = ""
    client_id: str = ""
    error: str = ""


class SpotOrder(Struct, frozen=True, kw_only=True):
    order_id: str
    client_id: str
    userref: int | None
    status: str  # pending, open, closed, canceled or expired; any of them may be part filled
    reason: str
    pair: str
    side: Literal["buy", "sell"]
    order_type: str
    quantity: Decimal
    filled: Decimal
    cost: Decimal
    fee: Decimal
    opened_at: datetime
    closed_at: datetime | None
    trade_ids: tuple[str, ...]
    parent_id: str = ""  # the order whose fill spawned this conditional close


class AccountTransfer(Struct, frozen=True, kw_only=True):
    transfer_id: str
    status: str  # pending or complete


class EarnStrategy(Struct, frozen=True, kw_only=True):
    strategy_id: str
    asset: str
    lock_type: str
    can_deallocate: bool
    deallocation_fee: Decimal
    release_seconds: int  # exit queue plus unbonding
    release_varies: bool


class EarnAllocation(Struct, frozen=True, kw_only=True):
    strategy_id: str
    asset: str
    total: Decimal
    bonding: Decimal
    leaving: Decimal  # in the exit queue or unbonding, and still counted in the total
    pending: Decimal
