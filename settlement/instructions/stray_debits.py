"""Debits in the ledger that nothing explains. An earlier payment of a leg looks like one.

They are read from the ledger itself and not from the breaks, because the checks run a moment behind
the mirror.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from decimal import Decimal
from itertools import combinations, takewhile

from django.db.models import Q

from accounts.models import Account
from kraken_gateway.names import split_suffix
from settlement.batches.models import Batch, Leg, Transfer
from settlement.batches.statuses import LegStatus
from settlement.funding.funds import Funds
from settlement.instructions.models import Instruction, State
from settlement.jobs.queue import CLOCK_SLACK
from settlement.mirror.latest_transfers import booked_balances
from settlement.mirror.models import LedgerEntry
from settlement.reconcile.checks.balances import being_withdrawn
from settlement.reconcile.models import EntryLink, Kind
from settlement.reconcile.rules.ledger_sums import moved_by, whole_movements

# Only this many of the largest debits are tried in every combination. Each of the others is
# compared with the leg alone, and as part of the total.
MAX_COMBINED = 10
MAX_WITHDRAWN = 10  # how many withdrawn batches in a row are looked back over
# A transfer's debit is booked within this long of its end. An older transfer explains no new debit
# by its amount.
BOOKED_WITHIN = timedelta(hours=1)
LEAST_SHARE_OF_LEG = Decimal("0.9")  # that a fall in the balance must reach to cast doubt
# The ledger says where these transfers went, and it was not to Prime.
_NOT_TO_PRIME = (
    "spottofutures",
    "spottostaking",
    "stakingfromspot",
    "allocation",
    "autoallocation",
)
_IN_FLIGHT = Q(state__in=[State.SENDING, State.UNKNOWN]) | Q(
    transfer_status=Instruction.Transfer.PENDING,
)


@dataclass(frozen=True)
class Debit:
    """The ledger entries under one reference. Amounts are positive."""

    refid: str
    entry_ids: tuple[str, ...]
    amount: Decimal
    fee: Decimal


def withdrawn_before(batch: Batch) -> list[Batch]:
    """The batches just before this one that Kraken withdrew. This batch may hold their trades."""
    earlier = batch.account.batches.filter(
        asset_kind=batch.asset_kind,
        created_at__lt=batch.created_at,
    )
    latest_first = earlier.filter(read_at__isnull=False).order_by("-created_at")[:MAX_WITHDRAWN]
    return list(takewhile(lambda other: other.withdrawn_at, latest_first))


def payable_since(batch: Batch) -> datetime:
    """When the batch's trades could first have been paid for."""
    return min(one.created_at for one in (batch, *withdrawn_before(batch))) - CLOCK_SLACK


def transfers_since(batch: Batch, unmirrored: Sequence[LedgerEntry] = ()) -> list[LedgerEntry]:
    """The transfers in Kraken's ledger that could have paid for the batch.

    `unmirrored` were just read from Kraken.

    Uploaded entries are left out, so that no file can cancel a debit, resize it or bury it among
    others.
    """
    since = payable_since(batch)
    held = batch.account.ledger_entries.filter(type="transfer", time__gte=since, from_file=False)
    fresh = [entry for entry in unmirrored if entry.type == "transfer" and entry.time >= since]
    return list({entry.entry_id: entry for entry in [*held, *fresh]}.values())


def stray_debits(leg: Leg, transfers: Iterable[LedgerEntry]) -> list[Debit]:
    """The unexplained debits of the leg's asset, largest first.

    `transfers` are the entries that `transfers_since` gives.
    """
    account = leg.batch.account
    debits = _by_reference(entry for entry in transfers if _could_pay(entry, leg))
    if debits:
        debits = _unexplained_by_id(account, debits)
    if debits:
        debits = _unexplained_by_amount(leg, debits)
    return debits


def unbooked_falls(
    batch: Batch,
    funds: Funds,
    unmirrored: Sequence[LedgerEntry] = (),
) -> dict[str, Decimal]:
    """For each asset, how far Kraken's balance has fallen with no ledger entry yet.

    Only the time since the batch became payable counts.
    """
    if funds.read_at is None:
        return {}
    booked = booked_balances(
        batch.account,
        since=payable_since(batch),
        at=funds.read_at,
        unmirrored=unmirrored,
    )
    falls = {
        asset: total - funds.balances.get(asset, Decimal(0)) for asset, total in booked.items()
    }
    return {asset: fall for asset, fall in falls.items() if fall > 0}


def could_be_payment(fall: Decimal, leg: Leg) -> bool:
    """Other entries may be late too, so the fall need not equal the leg."""
    return fall > 0 and fall >= LEAST_SHARE_OF_LEG * leg.outstanding


def unexplained_fall(leg: Leg, fall: Decimal, at: datetime) -> Debit | None:
    """The fall in the balance as a debit, or None if something explains it.

    A pending withdrawal or another known movement can explain a fall.
    """
    fall -= being_withdrawn(leg.batch.account, leg.asset, at)[0]
    debit = Debit(refid="balance", entry_ids=(), amount=fall, fee=Decimal(0))
    return debit if fall > 0 and _unexplained_by_amount(leg, [debit]) else None


def adding_up_to(
    debits: Sequence[Debit],
    amounts: Iterable[Decimal],
    tolerance: Decimal,
) -> list[Debit]:
    """Every debit that comes to one of the amounts, alone or together with other debits.

    Fees may be counted or not. For example, debits of 60 and 40 both match an amount of 100, and so
    does a debit of 99 with a fee of 1.
    """
    largest = debits[:MAX_COMBINED]
    combined = [
        group for size in range(2, len(largest) + 1) for group in combinations(largest, size)
    ]
    wanted, found = set(amounts), set[Debit]()
    for group in (*((debit,) for debit in debits), *combined, debits):
        total = sum(debit.amount for debit in group)
        with_fees = total + sum(debit.fee for debit in group)
        if any(abs(paid - amount) <= tolerance for paid in (total, with_fees) for amount in wanted):
            found.update(group)
    return [debit for debit in debits if debit in found]


def _could_pay(entry: LedgerEntry, leg: Leg) -> bool:
    return split_suffix(entry.asset)[0] == leg.asset and entry.subtype not in _NOT_TO_PRIME


def _by_reference(entries: Iterable[LedgerEntry]) -> list[Debit]:
    groups: defaultdict[str, list[LedgerEntry]] = defaultdict(list)
    for entry in sorted(entries, key=lambda entry: (entry.time, entry.entry_id)):
        groups[entry.refid or entry.entry_id].append(entry)
    debits = [
        Debit(
            refid=refid,
            entry_ids=tuple(entry.entry_id for entry in group),
            amount=-sum((entry.amount for entry in group), Decimal(0)),
            fee=sum((entry.fee for entry in group), Decimal(0)),
        )
        for refid, group in groups.items()
    ]
    return sorted((debit for debit in debits if debit.amount > 0), key=lambda debit: -debit.amount)


def _unexplained_by_id(account: Account, debits: list[Debit]) -> list[Debit]:
    """The debits whose reference no transfer, linked entry or movement names.

    Only a record that was read from Kraken explains a debit, since any operator can upload a batch
    or an entry.
    """
    refids = [debit.refid for debit in debits]
    of_krakens_legs = Q(leg__batch__account=account, leg__batch__read_at__isnull=False)
    transfers = Transfer.objects.filter(
        of_krakens_legs,
        Q(listed=True) | Q(inferred=True),
        external_id__in=refids,
    )
    links = EntryLink.objects.filter(
        of_krakens_legs,
        entry__refid__in=refids,
        entry__from_file=False,
    )
    explained = {
        *transfers.values_list("external_id", flat=True),
        *links.values_list("entry__refid", flat=True),
        *account.movements.filter(refid__in=refids).values_list("refid", flat=True),
    }
    return [debit for debit in debits if debit.refid not in explained]


def _unexplained_by_amount(leg: Leg, debits: list[Debit]) -> list[Debit]:
    """A debit often reaches the mirror before the record that names it.

    Each known movement excuses one debit.
    """
    left = list(debits)
    for amount, not_these in _unbooked_amounts(leg):
        if excused := next(
            (one for one in left if one.amount == amount and one.refid not in not_these),
            None,
        ):
            left.remove(excused)
    return left


def _unbooked_amounts(leg: Leg) -> Iterator[tuple[Decimal, set[str]]]:
    """The amounts of this asset that have left or are leaving, with no ledger entry tied to them.

    Each amount comes with the references of the debits that it cannot excuse, because those debits
    were there before it.
    """
    account = leg.batch.account
    sent = list(account.instructions.filter(_IN_FLIGHT, figures__asset=leg.asset))
    paying = {one.leg_id: one.baseline.get("debits", []) for one in sent if one.leg_id}
    unexplained = account.breaks.filter(kind=Kind.LEDGER_UNEXPLAINED, asset=leg.asset, present=True)
    standing = {
        ref
        for refs in unexplained.exclude(status="waiting").values_list("refs", flat=True)
        for ref in refs
    }
    recent = (
        Q(changed_at__gte=leg.batch.created_at - BOOKED_WITHIN)
        | Q(status=LegStatus.IN_PROGRESS)
        | Q(pk__in=paying)
    )
    legs = Leg.objects.filter(recent, batch__account=account, batch__read_at__isnull=False)
    legs = legs.filter(asset=leg.asset, direction="outgoing").prefetch_related(
        "transfers",
        "entry_links__entry",
    )
    for other in legs:
        amounts = [transfer.amount for transfer in other.paid_parts]
        if other != leg and (
            other.status in (LegStatus.SETTLED, LegStatus.IN_PROGRESS) or other.pk in paying
        ):
            amounts.append(other.amount - sum(amounts))
        refids = [transfer.external_id for transfer in other.paid_parts]
        booked = {link.entry for link in other.entry_links.all()} | set(
            account.ledger_entries.filter(refid__in=refids),
        )
        for moved in map(moved_by, whole_movements(booked)):
            if -moved in amounts:
                amounts.remove(-moved)
        yield from ((amount, {*standing, *paying.get(other.pk, [])}) for amount in amounts)
    for transfer in sent:
        if transfer.figures.get("direction") == "to_subaccount":
            yield Decimal(transfer.figures["amount"]), standing
    for awaited in account.awaited_entries.filter(
        asset=leg.asset,
        kind="account_transfer",
        amount__lt=0,
    ):
        yield -awaited.amount, standing
