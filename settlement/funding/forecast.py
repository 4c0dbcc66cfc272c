"""What each asset will be needed for, against what is there. Reads no trades, so it is cheap."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from decimal import Decimal

from django.conf import settings
from django.utils import timezone

from accounts.models import Account
from kraken_gateway.fields import ZERO
from kraken_gateway.names import funds_asset
from kraken_gateway.records import ASSET_KINDS
from settlement.batches.models import Leg, Schedule
from settlement.batches.statuses import BatchStatus, LegStatus
from settlement.db import plain
from settlement.funding.funds import Funds, funds_of
from settlement.funding.projection import EVERY_ASSET, basis_of, latest_projection
from settlement.mirror.models import Source
from settlement.mirror.movements import latest_movements
from settlement.mirror.prime_stream import latest_positions

_FEEDS = (Source.PRIME_TRADES, Source.BATCH_LIST, Source.BALANCES)


@dataclass
class Line:
    """One asset.

    Legs of different batches are paid separately, so an incoming one offsets nothing.
    """

    asset: str
    available: Decimal | None  # cash; None while the balances are not known
    projected_out: Decimal = ZERO
    projected_in: Decimal = ZERO
    open_out: Decimal = ZERO
    open_in: Decimal = ZERO
    # outgoing legs in progress, which Kraken may or may not have debited yet
    being_paid: Decimal = ZERO
    deposits: Decimal = ZERO
    transfers_in: Decimal = ZERO  # our own, such as funds unbonding from Earn
    cut_off: datetime | None = None  # the first at which a projected leg becomes owed
    legs_due: datetime | None = None  # the first deadline of an open leg
    doubts: list[str] = field(default_factory=list)
    credit: Decimal = ZERO  # the Spot credit line, which covers nothing here
    credit_used: Decimal = ZERO

    @property
    def projected(self) -> Decimal:
        return self.projected_in - self.projected_out

    @property
    def shortfall(self) -> Decimal | None:
        """Counts only what has arrived."""
        return self._short_of(ZERO)

    @property
    def shortfall_after_deposits(self) -> Decimal | None:
        return self._short_of(self.deposits + self.transfers_in)

    @property
    def shortfall_after_incoming(self) -> Decimal | None:
        """If the deposits, and the incoming legs too, arrive before anything is paid."""
        return self._short_of(self.deposits + self.transfers_in + self.open_in + self.projected_in)

    @property
    def spare(self) -> Decimal:
        return max(
            (self.available or ZERO) - self.open_out - self.being_paid - self.projected_out,
            ZERO,
        )

    @property
    def needed_by(self) -> datetime | None:
        open_legs_short = self.open_out > max(self.available or ZERO, ZERO)
        return _earlier(self.cut_off, self.legs_due if open_legs_short else None)

    def _short_of(self, arriving: Decimal) -> Decimal | None:
        if self.available is None:
            return None
        owed = self.open_out + self.projected_out
        return max(owed - self.available - arriving, ZERO) if owed else ZERO


@dataclass(frozen=True)
class NextBatch:
    asset_kind: str
    trade_count: int
    projected_at: datetime | None
    age_seconds: int | None
    cut_off: datetime | None
    seconds_to_cut_off: int | None


@dataclass(frozen=True)
class Credit:
    asset: str
    used: Decimal
    limit: Decimal
    used_percent: Decimal | None
    status: str
    seen_at: datetime


@dataclass
class Forecast:
    at: datetime
    funds: Funds
    next_batches: list[NextBatch] = field(default_factory=list)
    credit: list[Credit] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # about every asset
    _lines: dict[str, Line] = field(default_factory=dict)

    @property
    def lines(self) -> list[Line]:
        """Those that are short come first."""
        return sorted(self._lines.values(), key=lambda line: (not line.shortfall, line.asset))

    def line(self, asset: str) -> Line:
        available = self.funds.free(asset) if self.funds.read_at else None
        credit, used = self.funds.credit.get(asset, ZERO), self.funds.credit_used.get(asset, ZERO)
        return self._lines.setdefault(
            asset,
            Line(asset, available, credit=credit, credit_used=used),
        )


def forecast_for(account: Account) -> Forecast:
    forecast = Forecast(timezone.now(), funds_of(account), credit=list(_credit(account)))
    schedules = {schedule.asset_kind: schedule for schedule in account.schedules.all()}
    # Legs are read first: a batch that lands in between then voids the projection, and is never
    # counted twice.
    _add_open_legs(forecast, account, schedules)
    for asset_kind in ASSET_KINDS:
        _add_next_batch(forecast, account, asset_kind, schedules.get(asset_kind))
    _add_arrivals(forecast, account)
    for asset, available in forecast.funds.available.items():
        if available or forecast.funds.credit.get(asset):
            forecast.line(asset)
    forecast.doubts += _feed_doubts(account, forecast.at)
    return forecast


def _add_next_batch(
    forecast: Forecast,
    account: Account,
    asset_kind: str,
    schedule: Schedule | None,
) -> None:
    now, noun = forecast.at, f"The next {asset_kind.replace('_', ' ')} batch"
    cut_off = schedule.next_cut_off(now) if schedule else None
    left = _seconds(cut_off - now) if cut_off else None
    projection = latest_projection(account, asset_kind)
    if projection is None or projection.basis != basis_of(account, asset_kind):
        forecast.next_batches.append(NextBatch(asset_kind, 0, None, None, cut_off, left))
        forecast.doubts.append(
            f"{noun} has yet to be projected from the trades that are left, and is not counted.",
        )
        return
    age = _seconds(now - projection.checked_at)
    forecast.next_batches.append(
        NextBatch(asset_kind, projection.trade_count, projection.checked_at, age, cut_off, left),
    )
    if age > settings.GRACE_SECONDS:
        forecast.doubts.append(f"{noun} was last projected {age // 60:,} minutes ago.")
    for asset, text in projection.nets.items():
        line, net = forecast.line(asset), Decimal(text)
        if net < 0:
            line.projected_out -= net
            line.cut_off = _earlier(line.cut_off, cut_off)
        else:
            line.projected_in += net
    for asset, sentences in projection.doubts.items():
        (forecast.doubts if asset == EVERY_ASSET else forecast.line(asset).doubts).extend(sentences)


def _add_open_legs(forecast: Forecast, account: Account, schedules: dict[str, Schedule]) -> None:
    legs = Leg.objects.counted().filter(batch__account=account, batch__withdrawn_at=None)
    legs = legs.exclude(status__in=[LegStatus.SETTLED, LegStatus.REMOVED])
    legs = legs.exclude(batch__status=BatchStatus.COMPLETED)
    for leg in legs.select_related("batch").prefetch_related("transfers"):
        line = forecast.line(leg.asset)
        if leg.direction != "outgoing":
            line.open_in += leg.outstanding
        elif leg.status == LegStatus.IN_PROGRESS:
            line.being_paid += leg.outstanding
            line.doubts.append(
                f"A payment of {plain(leg.outstanding)} is under way, and is taken to be debited.",
            )
        else:
            line.open_out += leg.outstanding
            leg.batch.schedule = schedules.get(leg.batch.asset_kind)
            line.legs_due = _earlier(line.legs_due, leg.due_at)


def _add_arrivals(forecast: Forecast, account: Account) -> None:
    pending = list(latest_movements(account).filter(status="pending", amount__gt=0))
    # The ledger is read more often than the list of deposits. What it shows is in the balance
    # already.
    entries = account.ledger_entries.counted().filter(refid__in=[one.refid for one in pending])
    booked = {(refid, funds_asset(asset)) for refid, asset in entries.values_list("refid", "asset")}
    for movement in pending:
        asset = funds_asset(movement.asset)
        if (movement.refid, asset) in booked:
            continue
        line = forecast.line(asset)
        if movement.kind == "deposit":
            line.deposits += movement.amount - movement.fee
        else:
            line.transfers_in += movement.amount


def _credit(account: Account) -> Iterator[Credit]:
    for row in latest_positions(account):
        if row.limit is not None:
            percent = round(100 * row.amount / row.limit, 2) if row.limit else None
            yield Credit(row.asset, row.amount, row.limit, percent, row.status, row.seen_at)


def _feed_doubts(account: Account, now: datetime) -> Iterator[str]:
    feeds = {feed.source: feed for feed in account.feeds.filter(source__in=_FEEDS, wallet="")}
    for source in _FEEDS:
        feed = feeds.get(source)
        if feed and feed.refusal:
            yield f"{source.label}: Kraken refuses this feed."
        elif feed is None or feed.complete_until is None:
            yield f"{source.label}: not read yet."
        elif (age := _seconds(now - feed.complete_until)) > settings.GRACE_SECONDS:
            yield f"{source.label}: stale, last read {age // 60:,} minutes ago."


def _earlier(*times: datetime | None) -> datetime | None:
    return min(filter(None, times), default=None)


def _seconds(span: timedelta) -> int:
    return max(int(span.total_seconds()), 0)
