from functools import partial

from settlement.jobs.registry import job
from settlement.mirror import freshness, polling, prime_stream

job("mirror.reference", queue="polling", every_seconds=3600, per_account=False)(
    polling.poll_reference,
)
job("mirror.key", queue="polling", every_seconds=3600)(polling.poll_key)
job("mirror.prime", queue="polling", every_seconds=1, detached=True)(prime_stream.follow_prime)
job("mirror.balances", queue="polling", every_seconds=30)(polling.poll_balances)
job("mirror.ledger", queue="polling", every_seconds=30)(polling.poll_ledger)
job("mirror.spot_trades", queue="polling", every_seconds=60)(polling.poll_spot_trades)
job("mirror.deposits", queue="polling", every_seconds=120)(
    partial(polling.poll_funding, kind="deposit"),
)
job("mirror.withdrawals", queue="polling", every_seconds=120)(
    partial(polling.poll_funding, kind="withdrawal"),
)
job("mirror.watch", queue="polling", every_seconds=60)(freshness.announce_stale)
