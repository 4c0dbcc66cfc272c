"""Kraken's three signature schemes."""

import hashlib
import hmac
from base64 import b64decode, b64encode, urlsafe_b64encode
from dataclasses import dataclass, field

from kraken_gateway.errors import KeyRejected


@dataclass(frozen=True)
class ApiKey:
    key: str = field(repr=False)
    secret: str = field(repr=False)


def fingerprint(public_key: str) -> str:
    """Tells keys apart without showing them."""
    return hashlib.sha256(public_key.encode()).hexdigest()


def sign_spot(key: ApiKey, path: str, nonce: int, body: bytes) -> str:
    """API-Sign for Spot and Prime REST. The path includes any query."""
    digest = hashlib.sha256(str(nonce).encode() + body).digest()
    return b64encode(hmac.digest(_decoded_secret(key), path.encode() + digest, "sha512")).decode()


def sign_prime_stream(key: ApiKey, timestamp: str, host: str, path: str) -> str:
    """ApiSign for the Prime WebSocket, whose secret is used as it is written."""
    text = "\n".join(("GET", timestamp, host, path))
    return urlsafe_b64encode(hmac.digest(key.secret.encode(), text.encode(), "sha256")).decode()


def sign_futures(key: ApiKey, path: str, nonce: int, encoded_params: str) -> str:
    """Authent for Futures, over the parameters exactly as they are sent."""
    digest = hashlib.sha256(
        f"{encoded_params}{nonce}{path.removeprefix('/derivatives')}".encode(),
    ).digest()
    return b64encode(hmac.digest(_decoded_secret(key), digest, "sha512")).decode()


def key_header(key: ApiKey) -> str:
    """The public key, checked here because an HTTP library would quote a bad key in its error."""
    if not (key.key and key.key.isascii() and key.key.isprintable() and key.key == key.key.strip()):
        raise KeyRejected("The API key is empty or holds characters that no Kraken key has.")
    return key.key


def _decoded_secret(key: ApiKey) -> bytes:
    try:
        return b64decode(key.secret, validate=True)
    except ValueError:
        raise KeyRejected("The API secret is not base64.") from None
