"""Telling someone of a shortfall, once for each episode."""

from datetime import timedelta

from django.db import transaction

from accounts.locks import Lock, lock
from accounts.models import Account
from settlement.db import plain
from settlement.events.outbox import emit
from settlement.funding.forecast import Forecast, Line, forecast_for
from settlement.funding.models import Episode
from settlement.mirror.models import Source

# A payment's debit and its leg are read at different moments, which looks like a shortfall in
# between.
LASTS = timedelta(seconds=30)
RECOVERED_AFTER = timedelta(minutes=15)


@transaction.atomic
def announce_shortfalls(account: Account) -> None:
    lock(account, Lock.SHORTFALLS)
    if not account.feeds.filter(source=Source.BATCH_LIST, complete_until__isnull=False).exists():
        return  # until the batches are known, every old trade looks unsettled
    forecast = forecast_for(account)
    if forecast.funds.read_at is None:
        return
    short = [line for line in forecast.lines if line.shortfall]
    recovered = account.shortfall_episodes.exclude(asset__in=[line.asset for line in short])
    recovered.filter(announced=False).delete()
    recovered.filter(last_short_at__lte=forecast.at - RECOVERED_AFTER).delete()
    for line in short:
        episode, _ = Episode.objects.update_or_create(
            account=account,
            asset=line.asset,
            defaults={"last_short_at": forecast.at},
            create_defaults={"last_short_at": forecast.at, "began_at": forecast.at},
        )
        if not episode.announced and forecast.at - episode.began_at >= LASTS:
            episode.announced = True
            episode.save(update_fields=["announced"])
            _announce(account, forecast, line)


def _announce(account: Account, forecast: Forecast, line: Line) -> None:
    names = ("shortfall", "shortfall_after_deposits", "available", "open_out", "projected_out")
    figures = {name: plain(getattr(line, name)) for name in names}
    when = f" by {line.needed_by:%Y-%m-%d %H:%M %Z}" if line.needed_by else ""
    sentences = [f"{account.name} will be {figures['shortfall']} {line.asset} short{when}."]
    if line.shortfall_after_deposits != line.shortfall:
        sentences.append(
            f"Funds on their way would leave it {figures['shortfall_after_deposits']} short.",
        )
    emit(
        account,
        "funding.shortfall",
        " ".join([*sentences, *line.doubts, *forecast.doubts]),
        subject=f"funding:{line.asset}",
        once=None,
        asset=line.asset,
        needed_by=line.needed_by.isoformat() if line.needed_by else None,
        **figures,
    )
