import logging
import threading

from celery import shared_task
from django.db import InterfaceError, OperationalError, connection

from settlement.jobs import queue
from settlement.jobs.models import Job
from settlement.jobs.registry import current_job, kinds
from settlement.jobs.runner import run_job

logger = logging.getLogger(__name__)


@shared_task(name="settlement.jobs.sweep")
def sweep() -> None:
    if not Job.objects.filter(kind="jobs.enrol").exists():
        queue.enrol()
    queue.sweep()


@shared_task(name="settlement.jobs.run")
def run(job_id: int) -> None:
    name, slug = Job.objects.filter(pk=job_id).values_list("kind", "account__slug").first() or (
        "",
        None,
    )
    label = f"{name}:{slug}" if slug else name
    if name in kinds() and kinds()[name].detached:
        threading.Thread(target=_run_detached, args=[job_id, label], daemon=True).start()
    else:
        _run_labelled(job_id, label)


def _run_labelled(job_id: int, label: str) -> None:
    previous = current_job.set(label)
    try:
        run_job(job_id)
    except (OperationalError, InterfaceError) as error:
        logger.warning("The database was lost, so the sweep will send the job again: %s", error)
    finally:
        current_job.reset(previous)


def _run_detached(job_id: int, label: str) -> None:
    try:
        _run_labelled(job_id, label)
    finally:
        connection.close()
