"""Why the books differ from Kraken's trades."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from decimal import Decimal
from functools import cache

from settlement.mirror.reference import names_for
from settlement.reconcile.breaks.cases import Case
from settlement.reconcile.causes.base import Cause, peers, power_of_ten, several
from settlement.reconcile.findings import Context
from settlement.reconcile.matching.comparison import same_money
from settlement.reconcile.models import Kind

MAX_HOURS = 14  # the furthest that a time zone is from UTC
MAX_ALIKE = 100  # among more trades of one symbol and quantity, a pair would prove little
_REVERSED = Cause(
    "reversed",
    "The side is reversed in the books.",
    "Books with the side reversed",
    "books",
)


class MismatchRule:
    """A cause must account for every field that differs."""

    def __init__(self, context: Context) -> None:
        self.trades = context.account.trades.current().counted()

    def __call__(self, cases: Sequence[Case]) -> Iterator[tuple[Case, Cause | None]]:
        trades = self.trades.filter(trade_id__in={case.refs[1] for case in cases})
        fees = {
            (trade_id, "quantity" if fee_asset and fee_asset == base else "amount"): fee
            for trade_id, fee, fee_asset, base, quote in trades.values_list(
                "trade_id",
                "fee",
                "fee_asset",
                "base",
                "quote",
            )
            if fee_asset in (base, quote, "")
        }
        for case in cases:
            differing = [
                label for label, (kraken, books) in case.rows.items() if books and kraken != books
            ]
            figures = {
                label: (pair[0], pair[1])
                for label in differing
                if (pair := case.numbers(label))[0] is not None and pair[1] is not None
            }
            if differing == ["side"]:
                yield case, _REVERSED
            elif figures and len(figures) == len(differing):
                cause = _factor(figures) or _fee(case.refs[1], figures, fees) or _rounded(figures)
                yield case, cause


def _factor(figures: dict[str, tuple[Decimal, Decimal]]) -> Cause | None:
    shift, *others = {power_of_ten(*pair) for pair in figures.values()}
    if shift is None or others:
        return None
    factor, fields = f"off by a factor of {10 ** abs(shift):,}", " and ".join(figures)
    sentence = f"The books' {fields} {'is' if len(figures) == 1 else 'are'} {factor}."
    return Cause(
        "factor",
        sentence,
        f"Books with the {fields} {factor}",
        f"books:{'+'.join(figures)}:{shift}",
    )


def _fee(
    trade_id: str,
    figures: dict[str, tuple[Decimal, Decimal]],
    fees: dict[tuple[str, str], Decimal],
) -> Cause | None:
    """`fees` is keyed by the trade, and by the field that is in the fee's asset."""
    if "fee" in figures and figures["fee"][1]:
        return None
    others = [label for label in figures if label != "fee"]
    if not others:
        sentence = f"The difference equals the fee of {trade_id}, which the books leave out."
        return Cause("fee_left_out", sentence, "Books without the fee")
    kraken, books = figures[others[0]]
    if len(others) == 1 and abs(books - kraken) == fees.get((trade_id, others[0])):
        sentence = f"The books' {others[0]} includes the fee."
        return Cause(
            "includes_fee",
            sentence,
            f"Books whose {others[0]} includes the fee",
            f"books:{others[0]}",
        )
    return None


def _rounded(figures: dict[str, tuple[Decimal, Decimal]]) -> Cause | None:
    places = {label: -int(books.as_tuple().exponent) for label, (_, books) in figures.items()}
    for label, (kraken, books) in figures.items():
        if (
            not books
            or places[label] < 2
            or abs(books - kraken) * 2 > Decimal(1).scaleb(-places[label])
        ):
            return None
    fields = " and ".join(
        f"{label} is within rounding to {count} decimals" for label, count in places.items()
    )
    return Cause("books_rounding", f"The books' {fields}.", "Books with fewer decimals than Kraken")


class UnmatchedRule:
    """Pairs a trade that the books lack with a book row that Kraken lacks."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self.market = cache(names_for(context.account).market)
        self.alike = cache(self._alike)

    def __call__(self, cases: Sequence[Case]) -> Iterator[tuple[Case, Cause | None]]:
        for case in cases:
            opposite = (
                Kind.MISSING_IN_BOOKS
                if case.kind == Kind.MISSING_AT_KRAKEN
                else Kind.MISSING_AT_KRAKEN
            )
            alike = self.alike(opposite).get(self._key(case), [])
            if len(alike) <= MAX_ALIKE:
                fits = {
                    other.refs[0]: cause for other in alike if (cause := self._pair(case, other))
                }
                if len(fits) > 1:
                    yield case, several(list(fits), noun="records", case=case)
                else:
                    yield case, next(iter(fits.values()), None)

    def _key(self, case: Case) -> tuple[str, Decimal | None]:
        return self.market(case.text("symbol")), case.number("quantity")

    def _alike(self, kind: Kind) -> dict[tuple[str, Decimal | None], list[Case]]:
        index = defaultdict(list)
        for case in peers(self.context, kind):
            index[self._key(case)].append(case)
        return dict(index)

    def _pair(self, case: Case, other: Case) -> Cause | None:
        row, trade = (case, other) if case.kind == Kind.MISSING_AT_KRAKEN else (other, case)
        booked, amount = row.number("amount"), trade.number("amount")
        if not (booked and amount and same_money(booked, amount, trade.asset)):
            return None
        seconds = (row.occurred_at - trade.occurred_at).total_seconds()
        hours = round(seconds / 3600)
        if (
            abs(seconds - hours * 3600) > self.context.terms.book_window_seconds
            or abs(hours) > MAX_HOURS
        ):
            return None
        pair = f"Book row {row.refs[0]} matches trade {trade.refs[0]}"
        if row.text("side") != trade.text("side"):
            return (
                None if hours else _REVERSED._replace(sentence=f"{pair}, with the side reversed.")
            )
        if not hours:
            return Cause(
                "unpaired",
                f"{pair} in its figures and time, yet they are not paired.",
                "Unpaired twins",
            )
        sentence = (
            f"{pair}, but the books' time is off by whole hours ({hours:+}). Check their time zone."
        )
        return Cause(
            "time_zone",
            sentence,
            f"Books whose time is off by {hours:+} hours",
            f"{hours:+}",
        )
