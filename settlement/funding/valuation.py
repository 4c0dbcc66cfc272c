"""What an asset is worth by Kraken's ticker.

The reading is stored, so that guards can judge in a transaction.
"""

from django.utils import timezone

from accounts.models import Account
from kraken_gateway.errors import KrakenError
from settlement.mirror.connection import Kraken
from settlement.mirror.reference import names_for
from settlement.orders.quotes import PAR, Rate, StalePrice, is_fresh, read_rate


def read_quote(account: Account, kraken: Kraken, asset: str) -> None:
    """A read that fails also discards the earlier price, and then raises."""
    currency, read_at = _currency(account), timezone.now()
    try:
        rate = read_rate(account, kraken, asset)
    except KrakenError:
        account.quotes.filter(asset=asset, currency=currency).update(read_at=None)
        raise
    middle, dearest = rate or (None, None)
    values = {"price": middle, "dearest": dearest, "read_at": read_at}
    account.quotes.update_or_create(asset=asset, currency=currency, defaults=values)


def unit_value(account: Account, asset: str) -> Rate | None:
    """In the reporting currency, or None where Kraken has no price.

    Raises StalePrice without a fresh reading.
    """
    currency = _currency(account)
    if asset == currency:
        return PAR
    quote = account.quotes.filter(asset=asset, currency=currency).first()
    if quote is None or not is_fresh(quote.read_at):
        raise StalePrice(asset)
    return Rate(quote.price, quote.dearest) if quote.price and quote.dearest else None


def _currency(account: Account) -> str:
    return names_for(account).asset(account.reporting_currency)
