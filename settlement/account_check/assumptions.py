"""Testing what Kraken does not document, on an account's own past batches."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import product
from typing import Any

from accounts.models import Account
from accounts.terms import Terms, parse_terms
from settlement.account_check.results import CheckResult
from settlement.batches.models import Batch, Leg, Transfer
from settlement.batches.netting import Flow, leg_tolerance, net_flows
from settlement.batches.proof import sum_trades
from settlement.batches.statuses import LegStatus
from settlement.mirror.models import Source
from settlement.mirror.reference import Precision

MAX_BATCHES = 50
FEWEST_ROUNDED = 2  # one leg that is wrong by a round amount looks just like a rounded one
Change = dict[str, Any]  # to the account's terms


@dataclass(frozen=True)
class Sample:
    """A batch whose trades we hold."""

    legs: dict[str, Decimal]
    flows: list[Flow]


def check_assumptions(account: Account) -> Iterator[CheckResult]:
    batches = list(account.batches.exclude(named_count=None).order_by("-created_at")[:MAX_BATCHES])
    netted = {batch: sum_trades(batch) for batch in batches}
    whole = [batch for batch in batches if not netted[batch].missing]
    yield _trade_ids(account, batches, whole)
    samples = [
        Sample(
            {leg.asset: leg.signed_amount for leg in batch.legs.exclude(status=LegStatus.REMOVED)},
            netted[batch].flows,
        )
        for batch in whole
        if not (netted[batch].guessed or netted[batch].unlisted_pair)
    ]
    yield from _Netting(account, samples).verdicts()
    yield _transfer_ids(account, batches)


def _trade_ids(account: Account, batches: list[Batch], whole: list[Batch]) -> CheckResult:
    feed = account.feeds.filter(source=Source.PRIME_TRADES).first()
    until = feed.complete_until if feed else None
    tested = [batch for batch in batches if batch in whole or (until and batch.created_at <= until)]
    advice = (
        "No setting mends this. Check that the stream key's user sees every trade,"
        " and ask Kraken what the ids are."
    )
    return _verdict(
        "trade_ids",
        "A batch's trade ids are those of trades that we mirror",
        len(whole),
        len(tested),
        advice,
    )


def _transfer_ids(account: Account, batches: list[Batch]) -> CheckResult:
    feed = (
        account.feeds.filter(source=Source.LEDGER, wallet="").exclude(complete_until=None).first()
    )
    settled = (
        Leg.objects.filter(
            batch__in=batches,
            status=LegStatus.SETTLED,
            settled_at__lte=feed.complete_until,
        )
        if feed
        else []
    )
    transfers = list(Transfer.objects.filter(leg__in=settled, listed=True).select_related("leg"))
    entries = account.ledger_entries
    refids = set(
        entries.filter(refid__in=[one.external_id for one in transfers]).values_list(
            "refid",
            flat=True,
        ),
    )
    amounts = set(entries.filter(type="transfer").values_list("asset", "amount"))
    by_id = sum(one.external_id in refids for one in transfers)
    by_amount = sum((one.leg.asset, one.leg.sign(one.amount)) in amounts for one in transfers)
    name, claim = "transfer_id_is_refid", "A transfer's id is its ledger entry's refid"
    if not account.terms.transfer_id_is_refid:
        change = {name: True} if transfers and by_id == len(transfers) else {}
        return _verdict(
            name,
            "A transfer has a ledger entry of its amount",
            by_amount,
            len(transfers),
            change=change,
        )
    return _verdict(
        name,
        claim,
        by_id,
        len(transfers),
        change={name: False} if by_amount > 2 * by_id else {},
    )


class _Netting:
    """Tests of the assumptions about netting.

    The assumptions affect each other, so each is tested with the others at their best fit.
    """

    def __init__(self, account: Account, samples: list[Sample]) -> None:
        self.terms, self.precision, self.samples = account.terms, Precision(account), samples
        fees: list[Change] = [{}, {"fees_netted": not self.terms.fees_netted}]
        sides: list[Change] = [{}, *({"quote_sized_side": side} for side in ("base", "quote"))]
        fits = [
            (fee, side, rounding)
            for fee, side in product(fees, sides)
            for rounding in self._roundings(fee | side)
        ]
        # Of equal fits, the one that changes least.
        self.fees, self.side, self.rounding = max(
            fits,
            key=lambda fit: (self._proven(fit[0] | fit[1] | fit[2], samples), -sum(map(len, fit))),
        )

    def verdicts(self) -> Iterator[CheckResult]:
        charged = [sample for sample in self.samples if any(flow.fee for flow in sample.flows)]
        claim = f"Fees are {'' if self.terms.fees_netted else 'not '}netted into legs"
        held = self._proven(self.side | self.rounding, charged)
        yield _verdict("fees_netted", claim, held, len(charged), change=self.fees)
        held = self._proven(self.fees | self.side, self.samples)
        claim = "Legs equal the net of their trades, within the tolerance"
        yield _verdict("leg_rounding", claim, held, len(self.samples), change=self.rounding)
        sized = [
            sample for sample in self.samples if any(flow.quote_sized for flow in sample.flows)
        ]
        side = self.terms.quote_sized_side
        claim = "The side of a trade sized in its quote asset " + (
            "is known" if side == "unknown" else f"is the {side}'s"
        )
        held = self._proven(self.fees | self.rounding, sized)
        yield _verdict("quote_sized_side", claim, held, len(sized), change=self.side)

    def _roundings(self, change: Change) -> list[Change]:
        """No change; or the decimals that the differing legs show, rounded or cut off."""
        terms = self._terms(change)
        shown: dict[str, int] = {}
        for sample in self.samples:
            for asset, amount in sample.legs.items():
                shown[asset] = max(
                    shown.get(asset, 0),
                    -int(amount.normalize().as_tuple().exponent),
                )
        rounded = Counter(
            asset
            for sample in self.samples
            for asset in self._differing(terms, sample) & sample.legs.keys()
            if 0
            < abs(sample.legs[asset] - net_flows(sample.flows, terms).amounts[asset]).scaleb(
                shown[asset],
            )
            < 1
        )
        coarser = {
            asset: shown[asset]
            for asset, count in sorted(rounded.items())
            if count >= FEWEST_ROUNDED and shown[asset] < self.precision.decimals(asset)
        }
        decimals = {"leg_decimals": terms.leg_decimals | coarser} if coarser else {}
        return [{}, decimals, decimals | {"leg_tolerance_units": "1"}]

    def _proven(self, change: Change, samples: Sequence[Sample]) -> int:
        terms = self._terms(change)
        return sum(not self._differing(terms, sample) for sample in samples)

    def _differing(self, terms: Terms, sample: Sample) -> set[str]:
        net = net_flows(sample.flows, terms)
        return net.unsided | {
            asset
            for asset in {*sample.legs, *net.amounts}
            if abs(sample.legs.get(asset, 0) - net.amounts[asset])
            > leg_tolerance(asset, self.precision.decimals(asset), terms)
        }

    def _terms(self, change: Change) -> Terms:
        return parse_terms(self.terms.as_json() | change)


def _verdict(
    name: str,
    claim: str,
    held: int,
    tested: int,
    advice: str = "",
    change: Change | None = None,
) -> CheckResult:
    if not tested:
        return CheckResult(name, "untested", f"{claim}: no mirrored batch can test this yet.")
    message = f"{claim}: true on {held} of {tested}."
    if change:
        settings = " and ".join(
            f"{setting} to {json.dumps(value)}" for setting, value in change.items()
        )
        return CheckResult(name, "failed", f"{message} Set {settings}.", change)
    if held == tested:
        return CheckResult(name, "ok", message)
    advice = advice or "No setting explains the rest: see their breaks."
    return CheckResult(name, "warning" if held else "failed", f"{message} {advice}")
