"""Version 1 of the pack's format.

Packs are kept for ever: a change here is a new version, read beside this one.
"""

from datetime import datetime
from decimal import Decimal
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

FORMAT, VERSION = "primerecon evidence pack", 1
MANIFEST, BATCH, CONTEXT = "manifest.json", "batch.json", "context.json"
SOURCES, TRADES, LEDGER, BALANCES = (
    "sources.jsonl",
    "trades.jsonl",
    "ledger.jsonl",
    "balances.jsonl",
)
INSTRUCTIONS, AUDIT, BREAKS = "instructions.jsonl", "audit.jsonl", "breaks.jsonl"
RECORDS = (CONTEXT, SOURCES, TRADES, LEDGER, BALANCES, INSTRUCTIONS, AUDIT, BREAKS)

Amount = Annotated[str, Meta(pattern=r"\A-?[0-9]{1,40}(\.[0-9]{1,150})?\Z")]
Digest = Annotated[str, Meta(pattern=r"\A[0-9a-f]{64}\Z")]
Decimals = Annotated[int, Meta(ge=0, le=100)]
Time = Annotated[datetime, Meta(tz=True)]


def amount(value: Decimal) -> str:
    return format(value if value else abs(value), "f")


def maybe_amount(value: Decimal | None) -> str | None:
    return None if value is None else amount(value)


def reply_name(sha256: str) -> str:
    return f"replies/{sha256}.json"


class Record(Struct, frozen=True, forbid_unknown_fields=True, gc=False):
    pass


class Member(Record, frozen=True):
    sha256: Digest
    bytes: int


class Manifest(Record, frozen=True):
    format: str
    version: int
    members: dict[str, Member]


class Source(Record, frozen=True):
    """Where rows came from.

    Only a reply is in the pack; the service keeps an export or an upload.
    """

    id: int
    kind: Literal["reply", "export", "upload"]
    origin: str
    sha256: Digest
    trace_id: str
    received_at: Time


class Terms(Record, frozen=True):
    fees_netted: bool
    transfer_id_is_refid: bool
    quote_sized_side: Literal["unknown", "base", "quote"]
    leg_decimals: dict[str, Decimals]
    leg_tolerance_units: Amount


class Asset(Record, frozen=True):
    code: str
    altname: str
    aclass: str
    decimals: Decimals
    source: int | None


class Pair(Record, frozen=True):
    code: str
    altname: str
    base: str
    quote: str
    source: int | None


class Context(Record, frozen=True):
    account: str
    made_at: Time
    made_by: str
    terms: Terms
    assets: list[Asset]
    pairs: list[Pair]
    unlisted_decimals: dict[str, Decimals]  # for assets that Kraken's listing lacks


class Transfer(Record, frozen=True):
    id: str
    amount: Amount


class Leg(Record, frozen=True):
    asset: str
    direction: str
    amount: Amount
    status: str
    transfers: list[Transfer]
    our_net: Amount | None
    tolerance: Amount

    def sign(self, figure: Decimal) -> Decimal:
        return -figure if self.direction == "outgoing" else figure


class Batch(Record, frozen=True):
    id: str
    asset_kind: str
    status: str
    confirmed: bool
    created_at: Time
    trade_count: int
    trades_listed: bool
    legs: list[Leg]
    sources: Annotated[list[int], Meta(min_length=1)]  # of each state that it has had, oldest first
    records: dict[str, Digest]  # the files that these figures were drawn up with


class Revision(Record, frozen=True):
    revision: int
    status: str
    order_id: str
    symbol: str
    side: Literal["buy", "sell"]
    quote_sized: bool
    quantity: Amount
    price: Amount | None
    amount: Amount
    fee: Amount
    fee_asset: str
    executed_at: Time
    revised_at: Time
    source: int


class Trade(Record, frozen=True):
    id: str
    times_named: Annotated[int, Meta(ge=1, le=1_000_000)]
    revisions: list[Revision]  # empty for a trade that we do not hold


class Entry(Record, frozen=True):
    id: str
    refid: str
    time: Time
    type: str
    subtype: str
    asset: str
    amount: Amount
    fee: Amount
    balance: Amount | None
    wallet: str
    matched_by_amount: bool
    source: int


class Balance(Record, frozen=True):
    asset: str
    wallet: str
    balance: Amount
    seen_at: Time
    source: int


class Approval(Record, frozen=True):
    approver: str
    at: Time
    figures: dict[str, Any]


class Authority(Record, frozen=True):
    """The version of the policy under which a payment needed no person."""

    version: int
    policy: dict[str, Any]
    proposed_by: str
    decided_by: str
    decided_at: Time | None


class Instruction(Record, frozen=True):
    id: int
    kind: Literal["create_batch", "settle_leg"]
    state: str
    figures: dict[str, Any]
    override_reason: str
    requested_by: str
    requested_at: Time
    approvals_needed: int
    approvals: list[Approval]
    authority: Authority | None
    sent_at: Time | None
    result: dict[str, Any]
    source: int | None


class AuditEntry(Record, frozen=True):
    id: int
    at: Time
    actor: str
    action: str
    subject: str
    before: dict[str, Any] | None
    after: dict[str, Any] | None
    trace_id: str


class Note(Record, frozen=True):
    at: Time
    actor: str
    action: str
    text: str


class Break(Record, frozen=True):
    id: int
    kind: str
    status: str
    present: bool
    asset: str
    difference: Amount | None
    refs: list[str]
    summary: str
    notes: list[Note]


def revision_of(trade: Any, fee_asset: str, source: int) -> Revision:
    """From the mirror's row or the parser's record, which name their fields alike."""
    return Revision(
        trade.revision,
        trade.status,
        trade.order_id,
        trade.symbol,
        trade.side,
        trade.quote_sized,
        amount(trade.quantity),
        maybe_amount(trade.price),
        amount(trade.amount),
        amount(trade.fee),
        fee_asset,
        trade.executed_at,
        trade.revised_at,
        source,
    )


def entry_of(entry: Any, asset: str, wallet: str, matched_by_amount: bool, source: int) -> Entry:
    """Likewise."""
    return Entry(
        entry.entry_id,
        entry.refid,
        entry.time,
        entry.type,
        entry.subtype,
        asset,
        amount(entry.amount),
        amount(entry.fee),
        maybe_amount(entry.balance),
        wallet,
        matched_by_amount,
        source,
    )
