"""The Celery app.

A message only hurries along work that is recorded in PostgreSQL, so losing one is harmless.
"""

import os
import sys
import warnings
from typing import Any

from celery import Celery, bootsteps, signals
from kombu import Queue

from primerecon.runtime.parts import WORKERS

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
    task_queues=[Queue(name, routing_key=name) for name in WORKERS],
    task_default_queue="polling",
    task_ignore_result=True,
    # Affects only late acknowledgement, which we do not use.
    worker_cancel_long_running_tasks_on_connection_loss=True,
    worker_enable_remote_control=False,
    worker_hijack_root_logger=False,
    beat_scheduler="celery.beat:Scheduler",
    beat_schedule={
        "sweep": {
            "task": "settlement.jobs.sweep",
            "schedule": SWEEP_SECONDS,
            "options": {"queue": "payments", "expires": 5 * SWEEP_SECONDS},
        },
    },
    imports=["settlement.jobs.tasks"],
    # Or each task opens a connection, which costs more than most jobs do.
    CELERY_DB_REUSE_MAX=sys.maxsize,
)
app.set_default()  # The current app is per thread; other threads fall back on the default.


class QueuePulse(bootsteps.StartStopStep):
    """Runs on the loop that takes messages: a worker that hangs or loses Redis falls silent.

    A busy one does not.
    """

    requires = ("celery.worker.consumer.tasks:Tasks",)
    pulse: Any = None
    ticker: Any = None

    def start(self, parent: Any) -> None:
        from settlement.jobs.heartbeats import Pulse

        self.pulse = self.pulse or Pulse([queue.name for queue in parent.task_consumer.queues])
        self.pulse.feel()
        self.ticker = parent.timer.call_repeatedly(SWEEP_SECONDS, self.pulse.feel)

    def stop(self, parent: Any) -> None:
        if self.ticker:
            self.ticker.cancel()


class QuietStop(bootsteps.StartStopStep):
    """Celery announces a stop past the logging, and even when told to be quiet."""

    def start(self, parent: Any) -> None:
        from celery.apps.worker import install_worker_term_handler  # type: ignore[attr-defined]

        install_worker_term_handler(parent, verbose=False)


app.steps["consumer"].add(QueuePulse)
app.steps["worker"].add(QuietStop)


@signals.task_prerun.connect
def _replace_a_broken_connection(**_: object) -> None:
    from django.db import close_old_connections

    close_old_connections()


@signals.beat_init.connect
def _pulse_with_each_sweep(**_: object) -> None:
    from settlement.jobs.heartbeats import Pulse

    pulse = Pulse(["beat"])
    signals.after_task_publish.connect(lambda **_: pulse.feel(), weak=False)


@signals.setup_logging.connect
def _keep_our_logging(**_: object) -> None:
    """Celery sets up no handlers of its own once this signal has a receiver."""
