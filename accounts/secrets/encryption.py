"""Secrets at rest. The first key encrypts; any of them decrypts.

Keep what `encrypt` gives in a column whose name begins with `sealed`: that is how rotation finds
it.
"""

from contextlib import suppress
from pathlib import Path

from cryptography.fernet import Fernet, InvalidToken, MultiFernet
from django.conf import settings
from django.core.exceptions import ImproperlyConfigured


def encrypt(text: str) -> str:
    return _keys()[0].encrypt(text.encode()).decode()


def decrypt(sealed: str) -> str:
    try:
        return MultiFernet(_keys()).decrypt(sealed).decode()
    except InvalidToken:
        raise ImproperlyConfigured(
            "No key in PRIMERECON_ENCRYPTION_KEYS opens a stored secret.",
        ) from None


def is_under_first_key(sealed: str) -> bool:
    try:
        _keys()[0].decrypt(sealed)
    except InvalidToken:
        return False
    return True


def _keys() -> list[Fernet]:
    """A home's file is read each time, since `keys rotate` adds to it while the service runs."""
    keys = settings.ENCRYPTION_KEYS
    if settings.ENCRYPTION_KEY_FILE:
        keys = Path(settings.ENCRYPTION_KEY_FILE).read_text().strip().split(",")
    with suppress(ValueError):
        if keys:
            return [Fernet(key) for key in keys]
    raise ImproperlyConfigured("PRIMERECON_ENCRYPTION_KEYS must list one or more Fernet keys.")
