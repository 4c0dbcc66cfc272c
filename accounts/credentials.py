"""Storing Kraken keys."""

import base64
import json
import re
from collections.abc import Mapping

from accounts.encryption import encrypt
from accounts.errors import BadInput
from accounts.models import Account, Credential
from kraken_gateway.signing import ApiKey

_HEADER_SAFE = re.compile(r"[!-~]{1,500}")


def store_keys(account: Account, keys: Mapping[str, ApiKey]) -> None:
    for purpose, key in keys.items():
        _check(purpose, key)
        sealed = encrypt(json.dumps({"key": key.key, "secret": key.secret}))
        Credential.objects.update_or_create(account=account, purpose=purpose, defaults={"sealed": sealed})


def _check(purpose: str, key: ApiKey) -> None:
    if purpose not in Credential.Purpose.values:
        raise BadInput("invalid_credentials", f"Credentials are for {', '.join(Credential.Purpose.values)}.")
    if not (_HEADER_SAFE.fullmatch(key.key) and _HEADER_SAFE.fullmatch(key.secret)):
        raise BadInput("invalid_credentials", f"The {purpose} key and secret must be ASCII, with no spaces.")
    if purpose != Credential.Purpose.PRIME_WS:  # the stream signs with its secret as it stands
        try:
            base64.b64decode(key.secret, validate=True)
        except ValueError:
            raise BadInput("invalid_credentials", f"The {purpose} secret is not base64. Copy it whole.") from None
