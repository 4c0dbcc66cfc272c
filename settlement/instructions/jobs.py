from settlement.instructions.autopay import pay_within_policy
from settlement.instructions.scheduling import keep_schedules
from settlement.instructions.working import run_instructions
from settlement.jobs.registry import job

job("instructions.run", queue="payments", every_seconds=15)(run_instructions)
job("instructions.schedule", queue="payments", every_seconds=60)(keep_schedules)
job("instructions.autopay", queue="payments", every_seconds=60)(pay_within_policy)
