"""The Celery app. A message only hurries along work that is recorded in PostgreSQL, so losing one is harmless."""

import os
import warnings

from celery import Celery
from kombu import Queue

SWEEP_SECONDS = 1

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "primerecon.settings")
# Running as root is supported, and the option that this warning advises is not one of ours.
warnings.filterwarnings("ignore", message="You're running the worker with superuser privileges")

app = Celery("primerecon")
app.conf.update(
    broker_url=os.environ.get("REDIS_URL"),
    broker_transport_options={
        "global_keyprefix": os.environ.get("PRIMERECON_REDIS_PREFIX", ""),
        "socket_connect_timeout": 1,
        "socket_timeout": 5,
        "max_retries": 0,
    },
    broker_connection_retry_on_startup=True,
    broker_connection_max_retries=None,
    task_publish_retry=False,
    task_queues=[Queue(name, routing_key=name) for name in ("payments", "polling", "bulk")],
    task_default_queue="polling",
    task_ignore_result=True,
    worker_cancel_long_running_tasks_on_connection_loss=True,  # Affects only late acknowledgement, which we do not use.
    worker_enable_remote_control=False,
    worker_hijack_root_logger=False,
    beat_scheduler="celery.beat:Scheduler",
    beat_schedule={
        "sweep": {
            "task": "settlement.jobs.sweep",
            "schedule": SWEEP_SECONDS,
            "options": {"queue": "payments", "expires": 5 * SWEEP_SECONDS},
        }
    },
    imports=["settlement.jobs.tasks"],
)
app.set_default()  # The current app is per thread; other threads fall back on the default.
