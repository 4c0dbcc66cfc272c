import threading

from celery import shared_task
from django.db import connection

from settlement.jobs import queue
from settlement.jobs.models import Job
from settlement.jobs.registry import kinds
from settlement.jobs.runner import run_job


@shared_task(name="settlement.jobs.sweep")
def sweep() -> None:
    if not Job.objects.filter(kind="jobs.enrol").exists():
        queue.enrol()
    queue.sweep()


@shared_task(name="settlement.jobs.run")
def run(job_id: int) -> None:
    name = Job.objects.filter(pk=job_id).values_list("kind", flat=True).first()
    if name in kinds() and kinds()[name].detached:
        threading.Thread(target=_run_detached, args=[job_id], daemon=True).start()
    else:
        run_job(job_id)


def _run_detached(job_id: int) -> None:
    try:
        run_job(job_id)
    finally:
        connection.close()
