"""The four book breaks, in words and figures.

Kraken's side is what is expected, and the books' is what is found.
"""

from collections.abc import Mapping
from datetime import datetime
from decimal import Decimal
from typing import Any

from kraken_gateway.names import Names
from settlement.db import plain
from settlement.mirror.models import Source
from settlement.reconcile.breaks.cases import number
from settlement.reconcile.findings import Figure, Finding
from settlement.reconcile.matching.comparison import ZERO, Difference, Fill, Row, quantity_of
from settlement.reconcile.matching.orders import Match
from settlement.reconcile.models import Kind

_SIDES = ("Kraken", "Books")
_MAX_REFS = 50
TRADE = "trade:"  # starts the subject that stands for a trade; no row's key starts so


def trade_subject(trade_id: str) -> str:
    return TRADE + trade_id


def stored_differences(figures: dict[str, Any]) -> list[Difference]:
    """The figures of a stored `book_mismatch`."""
    return [
        Difference(field, _parsed(ours), _parsed(theirs)) for field, ours, theirs in figures["rows"]
    ]


def counterpart(match: Match) -> str:
    """The id of the order or the trade that the rows were compared with."""
    return match.fills[0].order_id if match.by == "order_id" else match.fills[0].trade_id


def missing_in_books(match: Match) -> Finding:
    [fill] = match.fills
    doubt = (
        " A row resembles it, but the match is ambiguous: match it by hand."
        if match.ambiguous
        else ""
    )
    return Finding(
        kind=Kind.MISSING_IN_BOOKS,
        subject=trade_subject(fill.trade_id),
        asset=fill.quote,
        difference=-_cash(fill.side, fill.amount) if fill.quote else None,
        refs=[fill.trade_id],
        summary=f"Trade {fill.trade_id} ({_described(fill)}) is not in the books.{doubt}",
        sides=_SIDES,
        figures=[(label, figure, None) for label, figure in _figures(fill, fill.amount)],
        occurred_at=fill.time,
        awaits=Source.BOOKS,
        involves=_involved(match),
    )


def missing_at_kraken(
    match: Match,
    names: Names,
    awaits: str,
    sent_early: Mapping[str, datetime],
) -> Finding:
    [row] = match.rows
    _, quote = names.pair(row.symbol) or ("", "")
    doubt = (
        " A trade resembles it, but the match is ambiguous: match it by hand."
        if match.ambiguous
        else ""
    )
    return Finding(
        kind=Kind.MISSING_AT_KRAKEN,
        subject=row.key,
        asset=quote,
        difference=_cash(row.side, row.value) if quote else None,
        refs=[row.label, *filter(None, [row.trade_id or row.order_id])],
        summary=(
            f"The books have {f'{row.ref} ({_described(row)})' if row.ref else row.label};"
            f" Kraken does not.{doubt}"
        ),
        sides=_SIDES,
        figures=[(label, None, figure) for label, figure in _figures(row, row.value)],
        also_decisive=_money(match),
        occurred_at=row.day_end or row.time,
        late_from=sent_early.get(row.key),
        awaits=awaits,
        involves=[row.key, *([trade_subject(row.trade_id)] if row.trade_id else [])],
    )


def mismatch(match: Match, differing: list[Difference]) -> Finding:
    row, their_id = match.rows[0], counterpart(match)
    noun = "order" if match.by == "order_id" else "trade"
    by_field = {one.field: one for one in differing}
    asset, difference = _effect(match, by_field)
    fee_differs = "fee" in by_field
    return Finding(
        kind=Kind.BOOK_MISMATCH,
        subject=row.key,
        part=their_id,  # matching the row with another trade must not overwrite this difference
        asset=asset,
        difference=difference,
        refs=[row.label, their_id, *(other.label for other in match.rows[1:_MAX_REFS])],
        summary=(
            f"{row.label} differs from {noun} {their_id} in"
            f" {', '.join(one.field for one in differing)}."
        ),
        sides=_SIDES,
        figures=differing,
        # A fee's figure does not name its asset, and 50 DOGE is not 50 BTC.
        also_decisive=sorted({row.fee_asset for row in match.rows if row.fee})
        if fee_differs
        else [],
        occurred_at=max(one.time for one in match.fills),
        involves=_involved(match),
    )


def duplicate(match: Match) -> Finding:
    rows, fills, first = match.rows, match.fills, match.rows[0]
    labels = [row.label for row in rows[:_MAX_REFS]]
    if match.by == "trade_id":
        subject, ids = trade_subject(first.trade_id), [first.trade_id]
        summary = f"Trade {first.trade_id} is booked {len(rows)} times: {', '.join(labels)}."
    else:
        subject, ids = first.key, [*(fill.trade_id for fill in fills[:_MAX_REFS]), first.order_id]
        summary = (
            f"Fills of order {first.order_id} are booked more than once: see {', '.join(labels)}."
        )
    asset, difference = surplus(match)
    return Finding(
        kind=Kind.BOOK_DUPLICATE,
        subject=subject,
        asset=asset,
        difference=difference,
        refs=[*ids, *labels],
        summary=summary,
        sides=_SIDES,
        figures=[
            ("rows", 1, max(len(rows), 2)),
            ("quantity", quantity_of(fills) or None, quantity_of(rows)),
        ],
        also_decisive=_money(match),
        occurred_at=max((fill.time for fill in fills), default=first.time),
        involves=_involved(match),
    )


def surplus(match: Match) -> tuple[str, Decimal | None]:
    """A duplicate's asset and difference: the rows' total less the trades.

    There is no difference to give if a row is in another market.
    """
    quote = match.fills[0].quote if match.fills else ""
    if not quote or any(row.market != match.fills[0].market for row in match.rows):
        return quote, None
    booked = [
        *(_cash(row.side, row.value) for row in match.rows),
        *(_cash(f.side, f.amount) for f in match.taken),
    ]
    return quote, sum(booked, ZERO) - sum(_cash(fill.side, fill.amount) for fill in match.fills)


def _money(match: Match) -> list[Figure]:
    """Every figure of each row, so that a write-off does not cover money that is added later."""
    figures: list[Figure] = []
    for row in match.rows:
        figures += [row.market, row.side, row.quantity, row.price, row.value]
        figures += [row.fee, row.fee_asset] if row.fee else [None, None]
    return figures


def _involved(match: Match) -> list[str]:
    trade_ids = [fill.trade_id for fill in match.fills] or [match.rows[0].trade_id]
    return [*(row.key for row in match.rows), *map(trade_subject, trade_ids)]


def _parsed(text: str) -> Decimal | str:
    return text if (value := number(text)) is None else value


def _effect(match: Match, differing: dict[str, Difference]) -> tuple[str, Decimal | None]:
    """The asset and the amount that a mismatch comes to.

    That is the cash if the mismatch moves any, or else the traded asset, or else the fee's asset.
    """
    rows, fills, first = match.rows, match.fills, match.fills[0]
    if "symbol" in differing or not first.quote:
        return first.quote, None
    fee, fee_asset, overcharge = differing.get("fee"), first.fee_asset or first.quote, ZERO
    if fee and isinstance(fee.at_kraken, Decimal) and isinstance(fee.in_books, Decimal):
        fee_asset, overcharge = rows[0].fee_asset or fee_asset, fee.in_books - fee.at_kraken
    cash = -overcharge if fee_asset == first.quote else ZERO
    if differing.keys() - {"fee"}:
        booked = sum(_cash(row.side, row.value) for row in rows)
        traded = sum(_cash(fill.side, fill.amount) for fill in fills)
        cash += booked - traded
    if cash:
        return first.quote, cash
    if "quantity" in differing:
        return first.base, _cash(first.side, quantity_of(fills) - quantity_of(rows))
    return (fee_asset, -overcharge) if overcharge else (first.quote, None)


def _cash(side: str, amount: Decimal) -> Decimal:
    return -amount if side == "buy" else amount


def _described(one: Row | Fill) -> str:
    return f"{one.side} {plain(one.quantity)} {one.symbol}"


def _figures(one: Row | Fill, amount: Decimal) -> list[tuple[str, Figure]]:
    return [
        ("symbol", one.symbol),
        ("side", one.side),
        ("quantity", one.quantity),
        ("amount", amount),
    ]
