"""Following the Prime WebSocket, the only source of Prime trades."""

from datetime import datetime, timedelta

from django.conf import settings
from django.utils import timezone

from accounts.models import Account, Credential
from kraken_gateway.errors import KeyRejected, KrakenError, OutcomeUnknown, Refused
from kraken_gateway.prime_stream import PrimeStream, StreamMessage
from kraken_gateway.records import Exposure, PrimeBalance, Reply, Trade
from settlement.db import latest_ids
from settlement.mirror.connection import require_credential
from settlement.mirror.feeds import (
    close_window,
    feed_for,
    mark_complete,
    next_poll,
    open_window,
    show_refusal,
)
from settlement.mirror.key_pauses import note_key_works, rejection, stop_key
from settlement.mirror.loader import store_if_new, store_trades
from settlement.mirror.models import Feed, Position, Source
from settlement.mirror.reference import await_reference, names_for

PING_EVERY = timedelta(seconds=5)
SILENCE = timedelta(seconds=45)
# Kraken may send no snapshot when there is no history. This long with Pongs and no trades is taken
# to mean so.
EMPTY_HISTORY = timedelta(seconds=60)
FLUSH_EVERY = timedelta(milliseconds=250)
FLUSH_ROWS = 5000


def follow_prime(account: Account) -> datetime | None:
    """Read the history since the feed's cursor, then listen. The job runs again to reconnect."""
    if account.key(Credential.Purpose.PRIME_WS) is None:
        return timezone.now() + timedelta(hours=1)
    await_reference()
    feed = feed_for(account, Source.PRIME_TRADES)
    # History is filtered by execution time, so an amendment made while we were away is seen only by
    # looking back.
    open_window(feed, timedelta(hours=settings.STREAM_LOOKBACK_HOURS))
    try:
        session = _Session(account, feed)
    except Refused as error:
        show_refusal(feed, str(error))
        return next_poll(feed)
    try:
        session.run(feed.window_start)
    except Refused as error:
        if isinstance(error, KeyRejected):
            stop_key(account, session.credential, rejection(Credential.Purpose.PRIME_WS, error))
        show_refusal(feed, str(error))
        return next_poll(feed)
    except KrakenError:
        if not session.caught_up or timezone.now() - session.began_at < PING_EVERY:
            raise  # backs off, where a stream that was working reconnects at once
    return None


class _Session:
    def __init__(self, account: Account, feed: Feed) -> None:
        self.account, self.feed = account, feed
        self.credential = require_credential(account, Credential.Purpose.PRIME_WS)
        self.caught_up = self.heard_trades = False
        self.began_at = self.heard_at = self.flushed_at = self.pinged_at = timezone.now()
        self.awaiting_pong = False
        self.messages: list[StreamMessage] = []
        self.positions: dict[tuple[str, str], Position] = {}

    def run(self, start: datetime | None) -> None:
        with PrimeStream(settings.KRAKEN_PRIME_WS_URL, self.credential.key()) as stream:
            note_key_works(self.credential)
            stream.subscribe_balances()
            stream.subscribe_exposure()
            stream.subscribe_trades(start)
            try:
                while self._step(stream):
                    pass
            finally:
                self._flush()

    def _step(self, stream: PrimeStream) -> bool:
        """Handle one message or one quiet moment. Returns whether to go on."""
        message = stream.receive(FLUSH_EVERY.total_seconds())
        now = timezone.now()
        if message is None and abs(now - self.heard_at) > SILENCE:
            raise OutcomeUnknown("The Prime stream has gone silent.")
        if message:
            self.heard_at = now
            if message.stream == "Pong":
                return self._on_pong()
            self._take(message)
        # Intervals are absolute, so that a clock that steps back holds up neither the trades nor
        # the next Ping.
        ended = bool(message and message.ends_history)
        if (
            ended
            or abs(now - self.flushed_at) >= FLUSH_EVERY
            or sum(len(m.rows) for m in self.messages) >= FLUSH_ROWS
        ):
            self._flush()
        if ended:
            self.caught_up = True
            close_window(self.feed, self.began_at)
        if not self.awaiting_pong and (ended or abs(now - self.pinged_at) >= PING_EVERY):
            self.pinged_at, self.awaiting_pong = now, True
            stream.ping()
        return True

    def _on_pong(self) -> bool:
        """Mark the feed complete up to the time of our Ping.

        A Pong comes behind everything that Kraken sent before the Ping.
        """
        self.awaiting_pong = False
        self._flush()
        self._store_positions()
        age = timezone.now() - self.began_at
        if self.caught_up:
            mark_complete(self.feed, self.pinged_at)
        elif not self.heard_trades and age > EMPTY_HISTORY:
            self.caught_up = True
            close_window(self.feed, self.pinged_at)
        else:
            return True
        return (
            age.total_seconds() < settings.STREAM_SESSION_SECONDS
            and Feed.objects.filter(
                pk=self.feed.pk,
                reread_from=None,
                account__paused_reason="",
            ).exists()
            and self.credential.if_unchanged()
            .exclude(identity=Credential.Identity.FOREIGN)
            .exists()
        )

    def _take(self, message: StreamMessage) -> None:
        if message.stream == "Trade":
            self.heard_trades = True
            self.messages.append(message)
        for row in message.rows:
            if isinstance(row, PrimeBalance):
                self.positions["Balance", row.currency] = Position(
                    amount=row.amount,
                    available=row.available,
                )
            elif isinstance(row, Exposure):
                self.positions["Exposure", row.currency] = Position(
                    amount=row.used,
                    limit=row.limit,
                    status=row.status,
                )

    def _flush(self) -> None:
        messages, self.messages, self.flushed_at = self.messages, [], timezone.now()
        if trades := [
            row for message in messages for row in message.rows if isinstance(row, Trade)
        ]:
            reply = Reply("Trade", None, b"\n".join(message.body for message in messages))
            store_if_new(self.account, reply, store_trades, trades)

    def _store_positions(self) -> None:
        """Only the last figure between two Pongs is kept: these move with every trade."""
        heard, self.positions = self.positions, {}
        if not heard:
            return
        names = names_for(self.account)
        known = {(row.stream, row.asset): _figures(row) for row in latest_positions(self.account)}
        for (stream, code), row in heard.items():
            row.account = self.account
            row.stream = stream
            row.asset = names.asset(code)
            row.seen_at = timezone.now()
        Position.objects.bulk_create(
            row for row in heard.values() if known.get((row.stream, row.asset)) != _figures(row)
        )


def latest_positions(account: Account) -> list[Position]:
    latest = latest_ids("mirror_position", account, ("stream", "asset"), "id DESC")
    return list(Position.objects.filter(pk__in=latest).order_by("stream", "asset"))


def _figures(row: Position) -> tuple[object, ...]:
    return row.amount, row.available, row.limit, row.status
