"""Assets and pairs: their names and their decimals."""

from collections.abc import Iterable
from datetime import timedelta
from decimal import Decimal
from functools import lru_cache

import msgspec
from django.db.models import Exists, Q, QuerySet
from django.utils import timezone

from accounts.models import Account
from kraken_gateway import records
from kraken_gateway.names import Names, split_suffix
from settlement.db import fetch
from settlement.jobs.registry import Postpone
from settlement.mirror.changes import record_changes
from settlement.mirror.models import Asset, Chain, Change, Feed, Pair

FEWEST_DECIMALS = 4


def store_assets(account: Account | None, assets: Iterable[records.Asset]) -> int:
    known = {row.code: row for row in Asset.objects.filter(account=account)}
    listed = {
        asset.code: Asset(account=account, **msgspec.structs.asdict(asset)) for asset in assets
    }
    new = [row for code, row in listed.items() if code not in known]
    Asset.objects.bulk_create(new)
    altered = [
        row
        for code, row in known.items()
        if code in listed and row.decimals != listed[code].decimals
    ]
    for row in altered:
        Asset.objects.filter(pk=row.pk).update(decimals=listed[row.code].decimals)
    _recheck(account, bool(new or altered))
    return len(new)


def store_pairs(account: Account | None, pairs: Iterable[records.Pair]) -> int:
    before = Pair.objects.filter(account=account).count()
    rows = {
        pair.code: Pair(
            account=account,
            code=pair.code,
            altname=pair.altname,
            base=pair.base,
            quote=pair.quote,
            listing=msgspec.to_builtins(pair),
        )
        for pair in pairs
    }
    Pair.objects.bulk_create(
        rows.values(),
        update_conflicts=True,
        unique_fields=["account", "code"],
        update_fields=["listing"],
    )
    added = Pair.objects.filter(account=account).count() - before
    _recheck(account, bool(added))
    return added


def await_reference() -> None:
    """Rows take their common names as they are stored, and the names come from Kraken's listing."""
    if (
        Feed.objects.filter(account=None, wallet="currency")
        .exclude(complete_until=None, refusal="")
        .exists()
    ):
        return
    raise Postpone(timezone.now() + timedelta(seconds=5), "Waiting for Kraken's list of assets.")


def names_for(account: Account) -> Names:
    # Rows are only ever added, so their count and last id tell whether the cached names still hold.
    visible = "WHERE account_id = %(id)s OR account_id IS NULL"
    stamp = fetch(
        f"""SELECT count(*), max(id) FROM mirror_asset {visible}
        UNION ALL SELECT count(*), max(id) FROM mirror_pair {visible}""",
        {"id": account.pk},
    )
    return _names(account.pk, tuple(stamp))


class Precision:
    """How finely Kraken books each asset."""

    def __init__(self, account: Account) -> None:
        names = names_for(account)
        listed = assets_that_count(account.pk)
        self.listed = {
            names.asset(code): decimals for code, decimals in listed.values_list("code", "decimals")
        }
        chains = Chain.objects.filter(account=account).order_by("-from_file", "shown_decimals")
        self._shown = {
            split_suffix(asset)[0]: shown
            for asset, shown in chains.values_list("asset", "shown_decimals")
        }

    def decimals(self, asset: str) -> int:
        return self.listed.get(asset, max(self._shown.get(asset, 0), FEWEST_DECIMALS))

    def unit(self, asset: str) -> Decimal:
        return Decimal(1).scaleb(-self.decimals(asset))


def assets_that_count(account_id: int) -> QuerySet[Asset]:
    """Kraken's own listing.

    An uploaded one could rename an asset or widen a tolerance, so it only stands in for it.
    """
    krakens = Asset.objects.filter(account=None)
    only_uploaded = Q(~Exists(krakens), account=account_id)
    return Asset.objects.filter(Q(account=None) | only_uploaded).order_by("id")


def pairs_that_count(account_id: int) -> QuerySet[Pair]:
    """Kraken's pairs, and the uploaded pairs that may be added to them.

    Kraken's listing drops delisted pairs, so an upload may add a pair whose name spells out its
    assets.
    """
    uploaded = Pair.objects.filter(account=account_id)
    if uploaded and Asset.objects.filter(account=None).exists():
        names = kraken_names()
        uploaded = Pair.objects.filter(
            pk__in=[pair.pk for pair in uploaded if _fills_gap(names, pair)],
        )
    return (uploaded | Pair.objects.filter(account=None)).order_by("id")


def kraken_names() -> Names:
    """The names that Kraken's own listing gives, without any upload."""
    return _names_from(Asset.objects.filter(account=None), Pair.objects.filter(account=None))


def _fills_gap(names: Names, pair: Pair) -> bool:
    assets = names.asset(pair.base), names.asset(pair.quote)
    unknown = [spelling for spelling in (pair.code, pair.altname) if names.pair(spelling) != assets]
    market = names.market("/".join(assets))
    return bool(unknown) and all(
        names.pair(one) is None and names.market(one) == market for one in unknown
    )


@lru_cache(maxsize=16)
def _names(account_id: int, stamp: object) -> Names:
    return _names_from(assets_that_count(account_id), pairs_that_count(account_id))


def _names_from(assets: QuerySet[Asset], pairs: QuerySet[Pair]) -> Names:
    return Names(
        (records.Asset(**row) for row in assets.values("code", "altname", "aclass", "decimals")),
        (
            records.Pair(**row, wsname="")
            for row in pairs.values("code", "altname", "base", "quote")
        ),
    )


def _recheck(account: Account | None, changed: bool) -> None:
    if changed:
        for affected in [account] if account else Account.objects.all():
            record_changes(affected, Change.Topic.EVERYTHING)
