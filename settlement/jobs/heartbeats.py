"""Signs of life from beat and the workers.

They are rows, so that every web process on every host sees the same.
"""

import logging
import socket
import threading
import time
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import get_args

from django.db import Error, connection
from django.db.models import Max
from django.utils import timezone

from settlement.jobs.models import Heartbeat
from settlement.jobs.registry import Queue

logger = logging.getLogger(__name__)
PARTS: tuple[str, ...] = (*get_args(Queue), "beat")
RECORD_EVERY_SECONDS = 5
FORGET_AFTER = timedelta(days=1)


class Pulse:
    """Records heartbeats while `feel` keeps being called.

    Its own thread does the writing, so no caller waits.
    """

    def __init__(self, parts: Sequence[str]) -> None:
        self._parts = parts
        self._felt = threading.Event()
        threading.Thread(target=self._keep_recording, daemon=True).start()

    def feel(self) -> None:
        self._felt.set()

    def _keep_recording(self) -> None:
        while self._felt.wait():
            self._felt.clear()
            try:
                record(self._parts)
            except Error as error:
                logger.warning("The database took no heartbeat: %s", error)
                connection.close()
            time.sleep(RECORD_EVERY_SECONDS)


def record(parts: Sequence[str]) -> None:
    now = timezone.now()
    rows = [Heartbeat(part=part, host=socket.gethostname(), at=now) for part in parts]
    Heartbeat.objects.bulk_create(
        rows,
        update_conflicts=True,
        unique_fields=["part", "host"],
        update_fields=["at"],
    )
    # hosts come and go
    Heartbeat.objects.filter(part__in=parts, at__lt=now - FORGET_AFTER).delete()


def last_heard() -> dict[str, datetime | None]:
    """For each part, its latest heartbeat on any host."""
    return dict.fromkeys(PARTS) | dict(Heartbeat.objects.values_list("part").annotate(Max("at")))


def silent_since(time: datetime) -> list[str]:
    return [part for part, at in last_heard().items() if at is None or at < time]
