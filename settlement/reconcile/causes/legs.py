"""Why a leg differs from its trades, or from its transfers."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import NamedTuple

from settlement.batches.models import Batch, Transfer
from settlement.batches.netting import Flow, leg_tolerance, net_flows
from settlement.db import fetch_as, sql_file
from settlement.mirror.models import CURRENT_AND_COUNTED
from settlement.reconcile.breaks.cases import Case
from settlement.reconcile.causes.base import PAID_TWICE, Cause, several, slip
from settlement.reconcile.findings import Context

FEES = "fees of the trades"  # the label of a figure
# a trade dated this long after a batch may still have been netted into it
SOON_AFTER = timedelta(minutes=5)
MAX_CANDIDATES = 2000
_TRADES_OF_SIZE = sql_file(__file__, "trades_of_size")


class _SizedTrade(NamedTuple):
    trade_id: str
    status: str
    named: bool
    base: str
    quote: str
    side: str
    fee_asset: str
    quote_sized: bool
    quantity: Decimal
    amount: Decimal
    fee: Decimal

    @property
    def flow(self) -> Flow:
        return Flow._make(getattr(self, name) for name in Flow._fields)


class Candidate(NamedTuple):
    trade_id: str
    status: str
    named: bool  # by the batch
    flow: Flow


class LegRule:
    def __init__(self, context: Context) -> None:
        self.context = context

    def __call__(self, cases: Sequence[Case]) -> Iterator[tuple[Case, Cause | None]]:
        undecided = defaultdict(list)
        for case in cases:
            expected, found = case.numbers("amount")
            if (
                cause := slip(expected, found, where="Legs")
                or self._fees(case)
                or self._rounding(case)
            ):
                yield case, cause
            else:
                undecided[case.batch].append(case)
        for batch in self.context.account.batches.filter(kraken_id__in=undecided):
            candidates = self._candidates(batch, undecided[batch.kraken_id])
            for case in undecided[batch.kraken_id]:
                fits = [cause for trade in candidates if (cause := self._one_trade(case, trade))]
                if len(fits) > 1:
                    yield case, several([fit.about for fit in fits], noun="trades", case=case)
                elif len(candidates) < MAX_CANDIDATES:  # else others may fit that were not read
                    yield case, next(iter(fits), None)

    def _tolerance(self, asset: str) -> Decimal:
        return leg_tolerance(asset, self.context.precision.decimals(asset), self.context.terms)

    def _equals(self, case: Case, amount: Decimal) -> bool:
        return abs((case.difference or 0) - amount) <= self._tolerance(case.asset)

    def _fees(self, case: Case) -> Cause | None:
        fees, netted = case.number(FEES), self.context.terms.fees_netted
        if not fees or not self._equals(case, fees if netted else -fees):
            return None
        kraken = "leaves them out of" if netted else "nets them into"
        sentence = (
            f"The difference equals the batch's fees: Kraken {kraken} this leg."
            " See the setting fees_netted."
        )
        return Cause("batch_fees", sentence, "Legs that differ by their fees (fees_netted)")

    def _rounding(self, case: Case) -> Cause | None:
        net, leg = case.numbers("amount")
        if net is None or not leg:
            return None
        for places in range(self.context.precision.decimals(case.asset) - 1, 1, -1):
            unit = Decimal(1).scaleb(-places)
            if leg % unit:
                break
            if abs(leg - net) <= unit / 2:
                how, settings = "is within rounding", "setting leg_decimals"
            elif leg == net - net % unit:
                how, settings = (
                    "is the net cut off",
                    "settings leg_decimals and leg_tolerance_units",
                )
            else:
                continue
            sentence = f"The leg {how} to {places} decimals. See the {settings}."
            return Cause(
                "leg_rounding",
                sentence,
                f"{case.asset} legs with fewer decimals (leg_decimals)",
                case.asset,
            )
        return None

    def _one_trade(self, case: Case, trade: Candidate) -> Cause | None:
        flow, terms, name = trade.flow, self.context.terms, f"trade {trade.trade_id}"
        effect = net_flows([flow], terms).amounts[case.asset]
        fee = flow.fee if (flow.fee_asset or flow.quote) == case.asset else Decimal(0)
        gross = effect + fee * terms.fees_netted
        if not trade.named:
            options = [(effect, f"{name}, which is not in the batch")]
        elif trade.status == "cancelled":
            options = [
                (effect, f"{name}, which was cancelled"),
                (-effect, f"{name} left out; it was cancelled"),
            ]
        else:
            options = [
                (effect, f"{name} counted twice"),
                (-effect, f"{name} left out of the leg"),
                (-2 * gross, f"{name} with its side reversed"),
                (fee, f"the fee of {name}"),
                (-fee, f"the fee of {name}"),
            ]
        for amount, what in options:
            if amount and self._equals(case, amount):
                title = f"Legs that differ by {name}"
                return Cause("one_trade", f"The difference equals {what}.", title, trade.trade_id)
        return None

    def _candidates(self, batch: Batch, cases: list[Case]) -> list[Candidate]:
        """The trades of about the right size, from the batch's period and the period before it."""
        earlier = self.context.account.batches.filter(
            asset_kind=batch.asset_kind,
            created_at__lt=batch.created_at,
        )
        since = earlier.counted().order_by("-created_at").values_list("created_at", flat=True)[1:2]
        params: dict[str, object] = {
            "account": batch.account_id,
            "batch": batch.pk,
            "most": MAX_CANDIDATES,
        }
        params |= {
            "since": next(iter(since), datetime.min.replace(tzinfo=UTC)),
            "until": batch.created_at + SOON_AFTER,
        }
        sizes = []
        for n, case in enumerate(cases):
            size, tolerance = abs(case.difference or Decimal(0)), self._tolerance(case.asset)
            params |= {
                f"asset{n}": case.asset,
                f"low{n}": size - tolerance,
                f"high{n}": size + tolerance,
            }
            near = f"BETWEEN %(low{n})s AND %(high{n})s"
            for column, figure in (("base", "quantity"), ("quote", "amount")):
                forms = (figure, f"{figure} + fee", f"abs({figure} - fee)", f"{figure} * 2")
                # The cheap bounds spare most rows the arithmetic.
                sizes.append(
                    f"{column} = %(asset{n})s AND {figure} BETWEEN %(low{n})s * 0.5 AND"
                    f" %(high{n})s * 2 "
                    f"AND ({' OR '.join(f'{form} {near}' for form in forms)})",
                )
            sizes.append(f"fee {near} AND fee_asset IN (%(asset{n})s, '')")
        statement = _TRADES_OF_SIZE.format(
            current_and_counted=CURRENT_AND_COUNTED,
            sizes=" OR ".join(sizes),
        )
        rows = fetch_as(_SizedTrade, statement, params)
        return [Candidate(row.trade_id, row.status, row.named, row.flow) for row in rows]


class TransferRule:
    def __init__(self, context: Context) -> None:
        self.listed = Transfer.objects.filter(leg__batch__account=context.account, listed=True)

    def __call__(self, cases: Sequence[Case]) -> Iterator[tuple[Case, Cause | None]]:
        transfers = defaultdict(list)
        listed = self.listed.filter(leg__batch__kraken_id__in={case.batch for case in cases})
        for transfer in listed.select_related("leg__batch"):
            transfers[transfer.leg.batch.kraken_id, transfer.leg.asset].append(transfer)
        for case in cases:
            leg, moved = case.numbers("amount")
            excess = abs(moved or Decimal(0)) - abs(leg or Decimal(0))
            if extra := [
                one.external_id for one in transfers[case.batch, case.asset] if one.amount == excess
            ]:
                sentence = (
                    f"The excess equals transfer {' or '.join(extra)}:"
                    " the leg may have been paid twice."
                )
                yield case, paid_twice(case.batch, case.asset, sentence)
            else:
                yield case, slip(leg, moved, where="Transfers")


def paid_twice(batch: str, asset: str, sentence: str) -> Cause:
    return Cause(
        PAID_TWICE,
        sentence,
        f"The {asset} leg of batch {batch} may have been paid twice",
        f"{batch}:{asset}",
    )
