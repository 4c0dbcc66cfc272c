"""Settings for email, and for the links in alerts."""

from email.utils import parseaddr
from urllib.parse import urlsplit

import environ
from django.core.exceptions import ImproperlyConfigured

from primerecon import variables

__all__ = [
    "DEFAULT_FROM_EMAIL",
    "EMAIL_BACKEND",
    "EMAIL_HOST",
    "EMAIL_HOST_PASSWORD",
    "EMAIL_HOST_USER",
    "EMAIL_PORT",
    "EMAIL_TIMEOUT",
    "EMAIL_USE_SSL",
    "EMAIL_USE_TLS",
    "MAIL_CONFIGURED",
    "PUBLIC_URL",
]

_PORTS = {"smtp": 25, "smtp+tls": 587, "smtp+ssl": 465}


def _mail_server(url: str) -> dict[str, object]:
    try:
        parts = urlsplit(url)
        if parts.scheme in _PORTS and parts.hostname:
            return dict(
                environ.Env.email_url_config(url),
                EMAIL_PORT=parts.port or _PORTS[parts.scheme],
            )
    except ValueError:
        pass  # its text may quote the password
    raise ImproperlyConfigured(
        (
            "EMAIL_URL must look like smtp+tls://user:password@host:587 (or smtp, or smtp+ssl),"
            " percent-encoded."
        ),
    )


_url = variables.text("EMAIL_URL")
_server = _mail_server(_url) if _url else {}

MAIL_CONFIGURED = bool(_server)
# Django's own default would try a server on this host.
EMAIL_BACKEND = _server.get("EMAIL_BACKEND", "django.core.mail.backends.dummy.EmailBackend")
EMAIL_HOST = _server.get("EMAIL_HOST", "")
EMAIL_PORT = _server.get("EMAIL_PORT", 25)
EMAIL_HOST_USER = _server.get("EMAIL_HOST_USER") or ""
EMAIL_HOST_PASSWORD = _server.get("EMAIL_HOST_PASSWORD") or ""
EMAIL_USE_TLS = bool(_server.get("EMAIL_USE_TLS"))
EMAIL_USE_SSL = bool(_server.get("EMAIL_USE_SSL"))
EMAIL_TIMEOUT = 10
DEFAULT_FROM_EMAIL = variables.text("PRIMERECON_FROM_EMAIL")
PUBLIC_URL = variables.text("PRIMERECON_PUBLIC_URL").rstrip("/")

if MAIL_CONFIGURED and "@" not in parseaddr(DEFAULT_FROM_EMAIL)[1]:
    raise ImproperlyConfigured(
        "EMAIL_URL needs PRIMERECON_FROM_EMAIL, the address that mail is sent from.",
    )
if PUBLIC_URL and not PUBLIC_URL.startswith(("https://", "http://")):
    raise ImproperlyConfigured("PRIMERECON_PUBLIC_URL must begin with https:// or http://.")
