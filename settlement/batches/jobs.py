from settlement.batches import polling
from settlement.jobs.registry import job

job("batches.list", queue="polling", every_seconds=30)(polling.list_batches)
job("batches.follow", queue="polling", every_seconds=60)(polling.follow_batches)
