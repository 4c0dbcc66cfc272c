"""The settings that depend on where people reach the service, and how they sign in."""

import hashlib
import re
from typing import Any
from urllib.parse import urlsplit

from cryptography.fernet import Fernet
from django.core.exceptions import ImproperlyConfigured

from primerecon import variables
from primerecon.runtime.home import SECRET_FILES, default_home

LOOPBACK = ["localhost", "127.0.0.1", "[::1]"]
YEAR_SECONDS = 365 * 24 * 3600


def signing_key(secret: str) -> str:
    """Django's check asks for 50 characters, and a home's 256 random bits fill only 44."""
    return f"primerecon:{secret}" if re.fullmatch(r"[\w-]{43}=", secret) else secret


def cookie_name(purpose: str, secret: str, *, https: bool) -> str:
    """Browsers do not keep cookies apart by port, so each installation has names of its own."""
    installation = hashlib.sha256(f"cookie name:{secret}".encode()).hexdigest()[:8]
    return f"{'__Host-' if https else ''}primerecon-{installation}-{purpose}"


def host_names(public_url: str) -> list[str]:
    host = urlsplit(public_url).hostname
    return [f"[{host}]" if ":" in host else host] if host else []


def encryption_keys() -> list[str]:
    keys = variables.items("PRIMERECON_ENCRYPTION_KEYS")
    try:
        for key in keys:
            Fernet(key)
    except ValueError:
        raise ImproperlyConfigured(
            (
                "Each key in PRIMERECON_ENCRYPTION_KEYS, or in the home's encryption-keys,"
                " must be 32 bytes in base64."
            ),
        ) from None
    return keys


def home_key_file(keys: list[str]) -> str:
    """The home's key file, if the keys came from it.

    Following it lets a running service outlast a rotation.
    """
    path = default_home() / SECRET_FILES["PRIMERECON_ENCRYPTION_KEYS"]
    try:
        stored = {key.strip() for key in path.read_text().split(",")}
    except OSError:
        return ""
    return str(path.resolve()) if keys and set(keys) <= stored else ""


def sign_on_providers() -> dict[str, Any]:
    issuer = variables.text("PRIMERECON_OIDC_ISSUER")
    if not issuer:
        return {}
    on_loopback = issuer.startswith("http://") and any(
        host in LOOPBACK for host in host_names(issuer)
    )
    if not (issuer.startswith("https://") or on_loopback):
        raise ImproperlyConfigured(
            "PRIMERECON_OIDC_ISSUER must begin with https://, unless it is on loopback.",
        )
    app = {
        "provider_id": "sso",
        "name": variables.text("PRIMERECON_OIDC_NAME", "single sign-on"),
        "client_id": variables.required("PRIMERECON_OIDC_CLIENT_ID", by="Single sign-on"),
        "secret": variables.required("PRIMERECON_OIDC_CLIENT_SECRET", by="Single sign-on"),
        "settings": {
            "issuer": issuer,
            "server_url": issuer.rstrip("/"),
            "oauth_pkce_enabled": True,
        },
    }
    return {"openid_connect": {"APPS": [app], "SCOPE": ["openid", "email"]}}
