"""The ledger's running balance, for each asset and wallet.

Each balance must be the previous balance, plus the amount, less the fee. There is no tolerance.
"""

from collections.abc import Generator, Iterator
from contextlib import closing
from datetime import UTC, datetime

from django.db.models import Min, Q

from settlement.db import plain, stream
from settlement.mirror.models import Chain, Change, Source
from settlement.reconcile.findings import Context, Finding, Outcome
from settlement.reconcile.models import Kind
from settlement.reconcile.rules.ledger_order import Step, by_second, in_chain_order

EARLIEST, LATEST = datetime(1970, 1, 1, tzinfo=UTC), datetime(9000, 1, 1, tzinfo=UTC)


def check(context: Context) -> Outcome | None:
    new = context.changed(Change.Topic.ENTRY)
    if new == set() or not context.given(Source.LEDGER):
        return None
    chains = {(chain.asset, chain.wallet): chain for chain in context.account.chains.all()}
    if new is None:
        return Outcome(gap for chain in chains.values() for gap in _gaps(chain, EARLIEST))
    entries = context.account.ledger_entries.counted().filter(entry_id__in=new)
    firsts = entries.values_list("asset", "wallet").annotate(Min("time"))
    starts = {
        chains[asset, wallet]: anchor_before(chains[asset, wallet], time)
        for asset, wallet, time in firsts
    }
    scope = Q(pk=None)
    for chain, start in starts.items():
        scope |= Q(subject=_name(chain), occurred_at__gt=start)
    return Outcome((gap for chain, start in starts.items() for gap in _gaps(chain, start)), scope)


def anchor_before(chain: Chain, time: datetime) -> datetime:
    """The time of the last earlier entry that is alone in its second.

    The order after it depends on nothing before.
    """
    with closing(steps_of(chain, EARLIEST, time.replace(microsecond=0), "DESC")) as steps:
        alone = (
            group[0] for group in by_second(steps) if len(group) == 1 and group[0].after is not None
        )
        return next((step.time for step in alone), EARLIEST)


def steps_of(
    chain: Chain,
    start: datetime,
    before: datetime,
    order: str = "ASC",
) -> Generator[Step, None, None]:
    sql = f"""SELECT entry_id, time, balance - amount + fee, balance, amount - fee
        FROM mirror_ledgerentry
        WHERE account_id = %(account_id)s AND asset = %(asset)s AND wallet = %(wallet)s
            AND NOT set_aside AND time >= %(start)s AND time < %(before)s
        ORDER BY time {order}, position, entry_id"""
    with closing(stream(sql, vars(chain) | {"start": start, "before": before})) as rows:
        yield from map(Step._make, rows)


def _gaps(chain: Chain, start: datetime) -> Iterator[Finding]:
    for balance, step in in_chain_order(steps_of(chain, start, LATEST)):
        if balance is not None and step.after is not None and step.before != balance:
            expected = balance + step.change
            yield Finding(
                kind=Kind.LEDGER_GAP,
                subject=_name(chain),
                part=step.entry_id,
                asset=chain.asset,
                difference=step.after - expected,
                refs=[step.entry_id],
                summary=f"The {chain.asset} balance in {chain.wallet} moves by"
                f" {plain(step.after - expected)} "
                f"with no entry, before {step.entry_id}.",
                sides=("Previous balance + amount - fee", "Ledger"),
                figures=[("balance", expected, step.after)],
                occurred_at=step.time,
                awaits=Source.LEDGER,
            )


def _name(chain: Chain) -> str:
    return f"{chain.asset} in {chain.wallet}"
