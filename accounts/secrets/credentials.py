"""Storing Kraken keys."""

import base64
import json
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress

from django.core.exceptions import ImproperlyConfigured
from django.db import transaction
from django.db.models import F

from accounts.errors import BadInput
from accounts.locks import Lock, lock
from accounts.models import Account, Credential, KnownKey
from accounts.secrets.encryption import encrypt
from kraken_gateway.signing import ApiKey, fingerprint

_HEADER_SAFE = re.compile(r"[!-~]{1,500}")


def store_keys(account: Account, keys: Mapping[str, ApiKey], stored_by: Iterable[int] = ()) -> None:
    """Each key starts unverified, so Kraken is asked whose it is before it is used."""
    check_keys(keys)
    for purpose, key in keys.items():
        fields = {
            "sealed": encrypt(json.dumps({"key": key.key, "secret": key.secret})),
            "fingerprint": fingerprint(key.key),
            "identity": Credential.Identity.UNVERIFIED,
            "problem": "",
            "stored_by": list(stored_by),
        }
        replacing = fields | {"revision": F("revision") + 1}
        Credential.objects.update_or_create(
            account=account,
            purpose=purpose,
            defaults=replacing,
            create_defaults=fields,
        )


@transaction.atomic
def adopt_stored_keys() -> None:
    """Note the keys that 0.1.0 stored as used by their accounts.

    A migration cannot count on being able to decrypt.
    """
    lock(None, Lock.KEYS)
    for credential in Credential.objects.filter(fingerprint=""):
        with suppress(ImproperlyConfigured):  # a key that cannot be decrypted cannot be used either
            found = fingerprint(credential.key().key)
            credential.if_unchanged().update(fingerprint=found)
            KnownKey.objects.get_or_create(
                account_id=credential.account_id,
                purpose=credential.purpose,
                fingerprint=found,
            )


def check_keys(keys: Mapping[str, ApiKey]) -> None:
    for purpose, key in keys.items():
        _check(purpose, key)


def _check(purpose: str, key: ApiKey) -> None:
    if purpose not in Credential.Purpose.values:
        raise BadInput(
            "invalid_credentials",
            f"Credentials are for {', '.join(Credential.Purpose.values)}.",
        )
    if not (_HEADER_SAFE.fullmatch(key.key) and _HEADER_SAFE.fullmatch(key.secret)):
        raise BadInput(
            "invalid_credentials",
            f"The {purpose} key and secret must be ASCII, with no spaces.",
        )
    if purpose != Credential.Purpose.PRIME_WS:  # the stream signs with its secret as it stands
        try:
            base64.b64decode(key.secret, validate=True)
        except ValueError:
            raise BadInput(
                "invalid_credentials",
                f"The {purpose} secret is not base64. Copy it whole.",
            ) from None
