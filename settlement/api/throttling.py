"""A limit on each person's API calls.

It only keeps the service responsive, so without Redis it lets calls by.
"""

import logging
import time
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING

import redis
from django.conf import settings
from redis.backoff import NoBackoff
from redis.retry import Retry
from rest_framework.request import Request
from rest_framework.throttling import BaseThrottle

from accounts.access import Actor

if TYPE_CHECKING:  # that module loads this one
    from rest_framework.views import APIView

WINDOW_SECONDS = 60
TIMEOUT_SECONDS = 0.25
REST_SECONDS = 10

logger = logging.getLogger(__name__)


@dataclass
class Counter:
    client: redis.Redis
    # after a failure, so that a Redis which hangs does not slow every call
    resting_until: float = 0

    def add_one(self, key: str) -> int:
        if time.time() < self.resting_until:
            return 0
        together = self.client.pipeline()
        together.incr(key)
        together.expire(key, 2 * WINDOW_SECONDS)
        try:
            count, _ = together.execute()
        except redis.RedisError as error:
            self.resting_until = time.time() + REST_SECONDS
            logger.warning("API calls are not being limited, because Redis failed: %s", error)
            return 0
        return int(count)


@cache
def _counter(url: str) -> Counter:
    # from Celery's spelling
    url = url.replace("redis+socket:", "unix:").replace("virtual_host=", "db=")
    timeouts = {"socket_timeout": TIMEOUT_SECONDS, "socket_connect_timeout": TIMEOUT_SECONDS}
    return Counter(redis.Redis.from_url(url, retry=Retry(NoBackoff(), 0), **timeouts))


class PerPerson(BaseThrottle):
    """All of a person's tokens share one allowance, or making tokens would raise it."""

    def allow_request(self, request: Request, view: "APIView") -> bool:
        if not (
            isinstance(request.auth, Actor) and settings.API_CALLS_PER_MINUTE and settings.REDIS_URL
        ):
            return True
        window, elapsed = divmod(int(time.time()), WINDOW_SECONDS)
        key = f"{settings.REDIS_PREFIX}api-calls:{request.user.pk}:{window}"
        if _counter(settings.REDIS_URL).add_one(key) <= settings.API_CALLS_PER_MINUTE:
            return True
        self.wait_seconds = WINDOW_SECONDS - elapsed
        view.headers["Retry-After"] = str(self.wait_seconds)
        return False

    def wait(self) -> int:
        return self.wait_seconds
