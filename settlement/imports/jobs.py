import settlement.imports.processing  # noqa: F401  It declares the job that processes large uploads.
from settlement.imports.backfill import backfill
from settlement.jobs.registry import job

job("imports.backfill", queue="bulk", every_seconds=10)(backfill)
