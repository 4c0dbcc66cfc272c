"""Every failure falls in one of three classes, by what it says about whether Kraken acted."""

from datetime import datetime


class KrakenError(Exception):
    def __init__(self, message: str, *, body: bytes = b"", trace_id: str = "") -> None:
        super().__init__(message)
        self.body = body
        self.trace_id = trace_id


class NotExecuted(KrakenError):
    """Kraken certainly did nothing, and the same call may work later."""


class InvalidNonce(NotExecuted):
    pass


class RateLimited(NotExecuted):
    retry_at: datetime | None = None  # set where Kraken names a time


class Refused(KrakenError):
    """Kraken said no and did nothing. The same call will be refused again."""


class KeyRejected(Refused):
    """An invalid key or signature, or a lockout. Retrying locks out every key on the address."""

    @property
    def is_lockout(self) -> bool:
        """Kraken refuses every Spot key from this address for a while.

        The key itself may be good.
        """
        return "temporary lockout" in str(self).lower()


class PermissionDenied(Refused):
    pass


class KeyUnusable(PermissionDenied):
    """One of an account's further keys is rejected or is another account's.

    Only that key's feature stops.
    """


class NoTradesToSettle(Refused):
    pass


class BatchAlreadyActive(Refused):
    pass


class OutcomeUnknown(KrakenError):
    """Kraken may have acted. A read can be repeated; a write must be looked up."""


class LegLocked(Refused):
    """The leg is settled already, or a transfer for it is running."""


class Unreadable(ValueError):
    """A reply, or a saved copy of one, is not what Kraken documents.

    The message names the record and field.
    """


class InvalidOrders(ValueError):
    """Orders failed the local checks, and nothing was sent."""

    def __init__(self, problems: list[str]) -> None:
        super().__init__("; ".join(problems))
        self.problems = problems
