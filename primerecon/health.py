"""What machines ask of the service: /healthz, /readyz and /metrics."""

import hmac
from collections.abc import Callable
from datetime import timedelta

from django.conf import settings
from django.db import Error, connection
from django.http import HttpRequest, HttpResponse, JsonResponse
from django.urls import get_resolver
from django.utils import timezone
from kombu.exceptions import KombuError
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4
from redis import RedisError

from primerecon import metrics
from primerecon.celery import app
from primerecon.runtime.parts import SILENT_AFTER_SECONDS
from settlement.jobs.heartbeats import PARTS, silent_since

View = Callable[[HttpRequest], HttpResponse]


def answer_probes(get_response: View) -> View:
    """Middleware.

    A probe calls a container by its bare address, so it must meet no host check and no redirect.
    """
    # loads every route now, so that a process that cannot serve pages is never called healthy
    get_resolver().check()
    views = {"/healthz": healthz, "/readyz": readyz, "/metrics": scrape}

    def middleware(request: HttpRequest) -> HttpResponse:
        if request.path_info not in views:
            return get_response(request)
        response = views[request.path_info](request)
        response["Cache-Control"] = "no-store"
        return response

    return middleware


def healthz(request: HttpRequest) -> HttpResponse:
    try:
        with connection.cursor() as cursor:
            cursor.execute("SELECT 1")
    except Error:
        return JsonResponse({"status": "database unreachable"}, status=503)
    return JsonResponse({"status": "ok"})


def readyz(request: HttpRequest) -> HttpResponse:
    checks = {"database": "ok", "redis": "ok" if _redis_answers() else "unreachable"}
    try:
        silent = silent_since(timezone.now() - timedelta(seconds=SILENT_AFTER_SECONDS))
        checks |= {part: "silent" if part in silent else "ok" for part in PARTS}
    except Error:
        checks["database"] = "unreachable"
    ready = set(checks.values()) == {"ok"}
    return JsonResponse(
        {"status": "ok" if ready else "not ready", "checks": checks},
        status=200 if ready else 503,
    )


def scrape(request: HttpRequest) -> HttpResponse:
    if not settings.METRICS_TOKEN:
        return JsonResponse({"status": "metrics are off: set PRIMERECON_METRICS_TOKEN"}, status=404)
    offered = request.headers.get("Authorization", "").encode()
    if not hmac.compare_digest(offered, f"Bearer {settings.METRICS_TOKEN}".encode()):
        return JsonResponse(
            {"status": "wrong token"},
            status=401,
            headers={"WWW-Authenticate": "Bearer"},
        )
    try:
        return HttpResponse(metrics.exposition(), content_type=CONTENT_TYPE_PLAIN_0_0_4)
    except Error:
        return JsonResponse({"status": "database unreachable"}, status=503)


def _redis_answers() -> bool:
    try:
        with app.connection_for_write(settings.REDIS_URL) as broker:
            broker.ensure_connection(max_retries=0)  # which sends a PING
    except (KombuError, RedisError, OSError):
        return False
    return True
