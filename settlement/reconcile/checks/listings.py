"""An uploaded list of assets or pairs against Kraken's own, which is the one that counts."""

from collections.abc import Iterator

from settlement.mirror.models import Asset, Pair
from settlement.mirror.reference import kraken_names
from settlement.reconcile.findings import Context, Figure, Finding
from settlement.reconcile.models import Kind


def disputed_listings(context: Context) -> Iterator[Finding]:
    assets = list(Asset.objects.filter(account=context.account))
    pairs = list(Pair.objects.filter(account=context.account))
    if not (assets or pairs) or not Asset.objects.filter(account=None).exists():
        return
    names, listed = kraken_names(), context.precision.listed
    for asset in assets:
        name = names.asset(asset.code)
        # Kraken's altname for KFEE is not its name here, and a file that repeats Kraken's altname
        # says nothing new.
        krakens_altname = Asset.objects.filter(account=None, code=asset.code, altname=asset.altname)
        renamed = names.asset(asset.altname)
        if renamed != name and listed.keys() & {name, renamed} and not krakens_altname.exists():
            yield _finding(context, asset.code, ("name", name, renamed))
        elif listed.get(name, asset.decimals) != asset.decimals:
            yield _finding(context, asset.code, ("decimals", listed[name], asset.decimals))
    for pair in pairs:
        stated = names.asset(pair.base), names.asset(pair.quote)
        known = (names.pair(spelling) or stated for spelling in (pair.code, pair.altname))
        if other := next((one for one in known if one != stated), None):
            yield _finding(context, pair.code, ("assets", "/".join(other), "/".join(stated)))


def _finding(context: Context, code: str, figure: tuple[str, Figure, Figure]) -> Finding:
    return Finding(
        kind=Kind.RECORD_CONFLICT,
        subject=code,
        part="listing",
        refs=[code],
        summary=(
            f"An uploaded listing and Kraken disagree on the {figure[0]} of {code}."
            " Kraken's listing counts."
        ),
        sides=("Kraken", "Uploaded file"),
        figures=[figure],
        occurred_at=context.now,
    )
