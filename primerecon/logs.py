"""Log lines, as text or as JSON.

Each line says which request or job wrote it, and holds none of our secrets.
"""

import json
import logging
import re
import time
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any
from urllib.parse import unquote

from django.core.exceptions import ImproperlyConfigured
from django.http import HttpRequest, HttpResponse

from accounts.request_origin import request_id
from primerecon import variables
from settlement.jobs.registry import current_job

logger = logging.getLogger("primerecon.requests")
HIDDEN = "[hidden]"
# hiding a shorter one wherever it occurs would shred the line, and so give it away
SHORTEST_SECRET = 6
SECRET_VARIABLES = (
    "PRIMERECON_SECRET_KEY",
    "PRIMERECON_ENCRYPTION_KEYS",
    "PRIMERECON_METRICS_TOKEN",
    "PRIMERECON_OIDC_CLIENT_SECRET",
)
URL_VARIABLES = ("DATABASE_URL", "REDIS_URL", "EMAIL_URL")
LEVELS = ("DEBUG", "INFO", "WARNING", "ERROR", "CRITICAL")
_OPTIONAL = ("request_id", "job", "exception")
_URL_PASSWORD = re.compile(r"(://[^/:@\s]*:)([^/\s]+)(?=@)")
_BEARER = re.compile(r"(Bearer )[\w.~+/=-]{16,}")


def configuration() -> dict[str, Any]:
    formats = {"text": TextFormatter, "json": JsonFormatter}
    name = variables.text("PRIMERECON_LOG_FORMAT", "text")
    level = variables.text("PRIMERECON_LOG_LEVEL", "WARNING").upper()
    if name not in formats:
        raise ImproperlyConfigured(f"PRIMERECON_LOG_FORMAT is text or json, not {name!r}.")
    if level not in LEVELS:
        raise ImproperlyConfigured(
            f"PRIMERECON_LOG_LEVEL is one of {', '.join(LEVELS)}, not {level!r}.",
        )
    return {
        "version": 1,
        "disable_existing_loggers": False,
        "formatters": {"ours": {"()": formats[name]}},
        "handlers": {"stderr": {"class": "logging.StreamHandler", "formatter": "ours"}},
        "root": {"handlers": ["stderr"], "level": level},
        "loggers": {
            "django.request": {"level": "ERROR"},
            # Its one warning is of a message put back as a worker stops, which is as it should be.
            "kombu.transport.virtual.base": {"level": "ERROR"},
            "gunicorn.error": {"propagate": True},
            # Below a warning, these tell of every sweep, or give signed headers and the URLs of
            # webhooks.
            **{
                noisy: {"level": "WARNING"}
                for noisy in ("celery", "kombu", "websockets", "httpx", "httpcore")
            },
        },
    }


def log_requests(
    get_response: Callable[[HttpRequest], HttpResponse],
) -> Callable[[HttpRequest], HttpResponse]:
    """Middleware. The query is left out, since a sign-on's holds its code."""

    def middleware(request: HttpRequest) -> HttpResponse:
        began = time.monotonic()
        response = get_response(request)
        milliseconds = (time.monotonic() - began) * 1000
        logger.info(
            "%s %a %d in %d ms",
            request.method,
            request.path,
            response.status_code,
            milliseconds,
        )
        return response

    return middleware


class TextFormatter(logging.Formatter):
    def __init__(self) -> None:
        super().__init__()
        self._secrets = _known_secrets()

    def format(self, record: logging.LogRecord) -> str:
        fields = self.fields(record)
        origin = "".join(f" [{fields[name]}]" for name in ("request_id", "job") if name in fields)
        line = f"{fields['time']} {fields['level']} {fields['logger']}{origin}: {fields['message']}"
        return f"{line}\n{fields['exception']}" if "exception" in fields else line

    def fields(self, record: logging.LogRecord) -> dict[str, str]:
        fields = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname,
            "logger": record.name,
            "message": self._scrub(record.getMessage()),
            "request_id": request_id.get(),
            "job": current_job.get(),
            "exception": self._scrub(self.formatException(record.exc_info))
            if record.exc_info
            else "",
        }
        return {name: value for name, value in fields.items() if value or name not in _OPTIONAL}

    def _scrub(self, text: str) -> str:
        for secret in self._secrets:
            text = text.replace(secret, HIDDEN)
        return _BEARER.sub(rf"\1{HIDDEN}", _URL_PASSWORD.sub(rf"\1{HIDDEN}", text))


class JsonFormatter(TextFormatter):
    def format(self, record: logging.LogRecord) -> str:
        return json.dumps(self.fields(record))


def _known_secrets() -> list[str]:
    secrets = {part for name in SECRET_VARIABLES for part in variables.items(name)}
    for name in URL_VARIABLES:
        if match := _URL_PASSWORD.search(variables.text(name)):
            secrets |= {match[2], unquote(match[2])}
    return sorted(
        (secret for secret in secrets if len(secret) >= SHORTEST_SECRET),
        key=len,
        reverse=True,
    )
