from settlement.jobs.queue import enrol
from settlement.jobs.registry import job

# An upgrade can bring new kinds of job to accounts that already exist.
job("jobs.enrol", queue="polling", every_seconds=60, per_account=False)(enrol)
