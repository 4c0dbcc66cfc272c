from settlement.api.idempotency import forget_expired
from settlement.jobs.registry import job

job("api.forget_keys", queue="bulk", every_seconds=3600, per_account=False)(forget_expired)
