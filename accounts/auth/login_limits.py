"""Limits on guessing passwords and codes.

The counts are rows, so every process shares them and none is lost.
"""

import hashlib
from dataclasses import dataclass
from datetime import timedelta
from math import ceil

from django.conf import settings
from django.db import connection
from django.db.models import F
from django.utils import timezone

from accounts.errors import Refusal
from accounts.models import Tries, User

WINDOW = timedelta(minutes=15)
CODE_TRIES = 5

_COUNT = """
    INSERT INTO accounts_tries AS tries (key, count, ends_at) VALUES (%(key)s, 1, %(ends_at)s)
    ON CONFLICT (key) DO UPDATE SET
        count = CASE WHEN tries.ends_at > %(now)s THEN tries.count + 1 ELSE 1 END,
        ends_at = CASE WHEN tries.ends_at > %(now)s THEN tries.ends_at ELSE %(ends_at)s END
    RETURNING count, ends_at
"""
_SWEEP = """
    DELETE FROM accounts_tries
    WHERE key IN (SELECT key FROM accounts_tries WHERE ends_at <= %(now)s FOR UPDATE SKIP LOCKED)
"""


class TooManyTries(Refusal):
    status = 429

    def __init__(self, wait: timedelta, *, first: bool) -> None:
        self.wait_seconds = ceil(wait.total_seconds())
        self.first = first  # of this window's refusals; only that one is worth an audit entry
        super().__init__(
            "too_many_tries",
            f"Too many wrong tries. Try again in {ceil(self.wait_seconds / 60)} min.",
        )


@dataclass(frozen=True)
class Limit:
    subject: str
    most: int

    def take(self) -> None:
        """Count one try, and raise TooManyTries if it is over the limit.

        Call this before checking the guess, so that guesses sent at once cannot pass the limit.
        """
        now = timezone.now()
        with connection.cursor() as cursor:
            cursor.execute(_COUNT, {"key": self._key, "now": now, "ends_at": now + WINDOW})
            count, ends_at = cursor.fetchone()
            if count == 1:
                cursor.execute(_SWEEP, {"now": now})
        if count > self.most:
            raise TooManyTries(ends_at - now, first=count == self.most + 1)

    def give_back(self) -> None:
        Tries.objects.filter(key=self._key, count__gt=0).update(count=F("count") - 1)

    def clear(self) -> None:
        Tries.objects.filter(key=self._key).delete()

    @property
    def _key(self) -> str:
        # a "name" may be a stray password
        return hashlib.sha256(self.subject.encode(errors="replace")).hexdigest()


def for_name(name: str) -> Limit:
    return Limit(f"name {name}", settings.LOGIN_TRIES_PER_NAME)


def for_address(address: str) -> Limit:
    return Limit(f"address {address}", settings.LOGIN_TRIES_PER_ADDRESS)


def for_codes(user: User) -> Limit:
    return Limit(f"code {user.pk}", CODE_TRIES)
