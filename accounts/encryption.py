"""Secrets at rest. The first key encrypts; any of them decrypts."""

from cryptography.fernet import Fernet, InvalidToken, MultiFernet
from django.conf import settings
from django.core.exceptions import ImproperlyConfigured


def encrypt(text: str) -> str:
    return _keys().encrypt(text.encode()).decode()


def decrypt(sealed: str) -> str:
    try:
        return _keys().decrypt(sealed).decode()
    except InvalidToken:
        raise ImproperlyConfigured("No key in PRIMERECON_ENCRYPTION_KEYS opens a stored secret.") from None


def _keys() -> MultiFernet:
    try:
        return MultiFernet([Fernet(key) for key in settings.ENCRYPTION_KEYS])
    except ValueError:
        raise ImproperlyConfigured("PRIMERECON_ENCRYPTION_KEYS must list one or more Fernet keys.") from None
