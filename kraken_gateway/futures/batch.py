"""The instructions of a Futures batch: their local checks, wire form and results."""

from collections import Counter
from collections.abc import Iterator, Sequence
from decimal import Decimal, localcontext
from typing import Any, Literal

import msgspec
from msgspec import Struct

from kraken_gateway.fields import WIDE, ZERO, Row, is_amount, plain, present

# Kraken allows 500, but a batch costs 9 more than its length from a budget of 500
MAX_INSTRUCTIONS = 491
TrailingUnit = Literal["PERCENT", "QUOTE_CURRENCY"]
_NUMBERS = ("size", "limit_price", "stop_price", "trailing_deviation")
_DONE = {
    "send": {"placed", "filled", "partiallyFilled"},
    "edit": {"edited"},
    "cancel": {"cancelled"},
}
_REFUSALS = """
    invalidOrderType invalidSide invalidSize invalidPrice insufficientAvailableFunds selfFill
    tooManySmallOrders tooManyOrders marketSuspended marketInactive marketIsCancelOnly
    clientOrderIdAlreadyExist clientOrderIdTooLong outsidePriceCollar postWouldExecute
    iocWouldNotExecute makerProtectionOrderLimitExceeded notFound orderForEditNotFound
    orderForEditNotAStop wouldCauseLiquidation wouldNotReducePosition maxPositionViolation
    wouldIncreasePriceDislocation marketIsPostOnly fixedLeverageTooHigh clientOrderIdTooBig
    clientOrderIdInvalid cannotEditTriggerPriceOfTrailingStop cannotEditLimitPriceOfTrailingStop
    wouldProcessAfterSpecifiedTime editAlreadyHeld
"""
_REFUSED = frozenset(_REFUSALS.split())


class _Instruction(
    Struct,
    frozen=True,
    kw_only=True,
    tag_field="action",
    forbid_unknown_fields=True,
):
    client_id: str | None = None


class Send(_Instruction, frozen=True, kw_only=True, tag="send"):
    tag: str  # names this order's result, and is unique in its batch
    symbol: str
    side: Literal["buy", "sell"]
    order_type: Literal["lmt", "post", "ioc", "fok", "mkt", "stp", "take_profit", "trailing_stop"]
    size: Decimal
    limit_price: Decimal | None = None
    stop_price: Decimal | None = None
    trigger_signal: Literal["mark", "index", "last"] | None = None
    reduce_only: bool = False
    trailing_deviation: Decimal | None = None
    trailing_unit: TrailingUnit | None = None


class Edit(_Instruction, frozen=True, kw_only=True, tag="edit"):
    order_id: str | None = None
    size: Decimal | None = None
    # the open size (default), or the total with fills
    size_mode: Literal["RELATIVE", "ABSOLUTE"] | None = None
    limit_price: Decimal | None = None
    stop_price: Decimal | None = None
    trailing_deviation: Decimal | None = None
    trailing_unit: TrailingUnit | None = None


class Cancel(_Instruction, frozen=True, kw_only=True, tag="cancel"):
    order_id: str | None = None


Instruction = Send | Edit | Cancel


class InstructionResult(Struct, frozen=True, kw_only=True):
    outcome: Literal["done", "refused", "unknown"]
    status: str = ""  # Kraken's word; empty where its reply left this instruction out
    order_id: str = ""
    filled: Decimal = ZERO


_WIRE_NAMES = {
    "tag": "order_tag",
    "client_id": "cliOrdId",
    "order_type": "orderType",
    "size_mode": "qtyMode",
    "limit_price": "limitPrice",
    "stop_price": "stopPrice",
    "trigger_signal": "triggerSignal",
    "reduce_only": "reduceOnly",
    "trailing_deviation": "trailingStopMaxDeviation",
    "trailing_unit": "trailingStopDeviationUnit",
}


def encode(instruction: Instruction) -> dict[str, Any]:
    fields = present(**msgspec.structs.asdict(instruction))
    numbers = {name: Decimal(plain(fields[name])) for name in _NUMBERS if name in fields}
    return {"order": _action(instruction)} | {
        _WIRE_NAMES.get(name, name): v for name, v in (fields | numbers).items()
    }


def _action(instruction: Instruction) -> str:
    return str(instruction.__struct_config__.tag)


def check_instructions(instructions: Sequence[Instruction]) -> list[str]:
    """Every problem, each naming its instruction. Futures has no call that only validates."""
    problems = (
        []
        if 1 <= len(instructions) <= MAX_INSTRUCTIONS
        else [f"a batch holds 1 to {MAX_INSTRUCTIONS} orders"]
    )
    for position, instruction in enumerate(instructions, 1):
        found = list(_malformed(instruction)) or _combinations(instruction)
        problems += [f"instruction {position}: {problem}" for problem in found]
    # A result names only its tag or order, so a repeat could not be told from the first.
    keys = [_key(each) for each in instructions]
    keys += [
        ("new client_id", each.client_id)
        for each in instructions
        if isinstance(each, Send) and each.client_id
    ]
    return problems + [
        f"{kind} {name} is used twice"
        for (kind, name), n in Counter(keys).items()
        if name and n > 1
    ]


def _malformed(instruction: Instruction) -> Iterator[str]:
    for name in _NUMBERS:
        if (value := getattr(instruction, name, None)) is not None and not (
            is_amount(value) and value > 0
        ):
            yield f"{name} must be a Decimal above zero"
    try:
        # a constructor checks no types
        msgspec.convert(msgspec.to_builtins(instruction), type(instruction))
    except msgspec.ValidationError as error:
        yield str(error)


def _combinations(each: Instruction) -> list[str]:
    faults: dict[str, Any] = {"client_id is over 100 characters": len(each.client_id or "") > 100}
    if not isinstance(each, Send):
        faults["give either order_id or client_id"] = bool(each.order_id) == bool(each.client_id)
    if not isinstance(each, Cancel):
        deviation = each.trailing_deviation
        faults["trailing_deviation and trailing_unit go together"] = bool(deviation) != bool(
            each.trailing_unit,
        )
        faults["a trailing stop trails by 0.1 to 50 per cent"] = (
            deviation and each.trailing_unit == "PERCENT" and not Decimal("0.1") <= deviation <= 50
        )
    if isinstance(each, Edit):
        faults["the edit changes nothing"] = not any(getattr(each, name) for name in _NUMBERS)
    if isinstance(each, Send):
        faults |= _send_faults(each)
    return [problem for problem, found in faults.items() if found]


def _send_faults(send: Send) -> dict[str, Any]:
    kind = send.order_type
    stops, trails = kind in ("stp", "take_profit"), kind == "trailing_stop"
    return {
        "tag and symbol cannot be empty": not (send.tag and send.symbol),
        f"{kind} needs limit_price": kind in ("lmt", "post", "ioc", "fok") and not send.limit_price,
        f"{kind} takes no limit_price": kind in ("mkt", "trailing_stop") and send.limit_price,
        f"{kind} {'needs' if stops else 'takes no'} stop_price": stops != bool(send.stop_price),
        f"{kind} {'needs' if trails else 'takes no'} trailing_deviation": trails
        != bool(send.trailing_deviation),
        f"{kind} takes no trigger_signal": send.trigger_signal and not (stops or trails),
    }


def _key(instruction: Instruction) -> tuple[str, str]:
    if isinstance(instruction, Send):
        return "tag", instruction.tag
    return (
        ("order_id", instruction.order_id)
        if instruction.order_id
        else ("client_id", instruction.client_id or "")
    )


def match_results(reply: Row, instructions: Sequence[Instruction]) -> list[InstructionResult]:
    """One result per instruction, in their order. Kraken's rows come in any order."""
    rows: dict[tuple[str, str], list[Row]] = {}
    for row in reply.children("batchStatus"):
        for key in _keys_of(row):
            rows.setdefault(key, []).append(row)
    return [_result(instruction, rows.get(_key(instruction), [])) for instruction in instructions]


def _keys_of(row: Row) -> set[tuple[str, str]]:
    if row.has("order_tag"):
        return {("tag", row.word("order_tag"))}
    orders = [
        event.child(name) for event in _events(row) for name in ("order", "new") if event.has(name)
    ]
    client_ids = {("client_id", each.text("cliOrdId")) for each in (row, *orders)}
    return {("order_id", row.text("order_id")), *client_ids}


def _events(row: Row) -> list[Row]:
    return row.maybe(row.children, "orderEvents") or []


def _result(instruction: Instruction, rows: list[Row]) -> InstructionResult:
    if len(rows) != 1:
        return InstructionResult(outcome="unknown")
    row, status = rows[0], rows[0].word("status")
    with localcontext(WIDE):
        filled = sum(
            (event.number("amount") for event in _events(row) if event.text("type") == "EXECUTION"),
            ZERO,
        )
    outcome: Literal["done", "refused", "unknown"] = "unknown"
    if status in _DONE[_action(instruction)]:
        outcome = "done"
    elif status in _REFUSED and not filled:
        outcome = "refused"
    return InstructionResult(
        outcome=outcome,
        status=status,
        order_id=row.text("order_id"),
        filled=filled,
    )
