from settlement.imports.backfill import backfill
from settlement.imports.worker import JOB, process_next
from settlement.jobs.registry import job

job(JOB, queue="bulk", every_seconds=30)(process_next)
job("imports.backfill", queue="bulk", every_seconds=10)(backfill)
