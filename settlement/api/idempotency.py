"""A POST that repeats an Idempotency-Key gets the first answer again."""

import hashlib
import json
import re
from collections.abc import Callable
from contextlib import nullcontext
from datetime import timedelta
from http import HTTPStatus
from typing import Any

from django.core.files.uploadedfile import UploadedFile
from django.db import transaction
from django.http import QueryDict
from django.utils import timezone
from django.utils.crypto import salted_hmac
from rest_framework.request import Request
from rest_framework.response import Response

from accounts.access import rank
from accounts.errors import BadInput, Conflict, Refusal
from accounts.locks import LockTimeout, session_lock
from accounts.secrets.encryption import decrypt, encrypt
from settlement.api.errors import answer_error, answer_refusal
from settlement.api.json import ExactEncoder
from settlement.api.models import StoredAnswer

HEADER = "Idempotency-Key"
KEY_PATTERN = r"^[ -~]{1,255}$"
KEPT_FOR = timedelta(days=7)
_INTERRUPTED = (
    f"The first request with this {HEADER} broke off, and may have acted."
    " Look before sending a new one."
)


class KeyReused(Refusal):
    status = 422

    def __init__(self, first_used_with: str) -> None:
        super().__init__(
            "idempotency_key_reused",
            f"This {HEADER} was first used with {first_used_with}.",
        )


def answer_once(
    request: Request,
    act: Callable[[], Response],
    *,
    role: str,
    atomic: bool,
) -> Response:
    """Act on a request once, and give each retry the first answer.

    No crash lets a retry act twice. Either the effect and its answer commit together, or the key is
    spent before the work begins.
    """
    key = request.headers[HEADER]
    if not re.fullmatch(KEY_PATTERN, key):
        raise BadInput(
            "invalid_idempotency_key",
            f"An {HEADER} is 1 to 255 printable ASCII characters.",
        )
    identity: dict[str, Any] = {
        "user_id": request.user.pk,
        "key_digest": hashlib.sha256(key.encode()).hexdigest(),
    }
    held, fingerprint = StoredAnswer.objects.filter(**identity), _fingerprint(request)

    def store(response: Response) -> None:
        answer = {
            "fingerprint": fingerprint,
            "role": role,
            "status": response.status_code,
            "sealed": encrypt(json.dumps(response.data, cls=ExactEncoder)),
            "expires_at": timezone.now() + KEPT_FOR,
        }
        StoredAnswer.objects.update_or_create(defaults=answer, **identity)

    turn = session_lock(f"idempotency {identity}", subject=f"this {HEADER}")
    with turn, transaction.atomic() if atomic else nullcontext():
        if stored := held.filter(expires_at__gt=timezone.now()).first():
            return _replay(stored, fingerprint, role)
        if not atomic:
            store(answer_refusal(Conflict("request_interrupted", _INTERRUPTED)))
        response = _answer(act)
        if _asks_for_a_retry(response, atomic=atomic):
            held.delete()
        elif response.status_code < 500:
            store(response)
        elif atomic:
            transaction.set_rollback(True)
        return response


def forget_expired() -> None:
    StoredAnswer.objects.filter(expires_at__lte=timezone.now()).delete()


def _answer(act: Callable[[], Response]) -> Response:
    """A refusal is an answer too.

    Use cases undo their own work, so what one leaves behind is meant to commit.
    """
    try:
        return act()
    except Exception as error:
        response = answer_error(error)
        if response is None:
            raise
        return response


def _asks_for_a_retry(response: Response, *, atomic: bool) -> bool:
    """Such an answer must not spend the key.

    Outside a transaction, part of the work may precede a busy lock.
    """
    busy = response.status_code == LockTimeout.status and response.data["code"] == "busy"
    return response.status_code == HTTPStatus.TOO_MANY_REQUESTS or (atomic and busy)


def _replay(stored: StoredAnswer, fingerprint: str, role: str) -> Response:
    if stored.fingerprint != fingerprint:
        raise KeyReused("another route or body")
    if rank(role) < rank(stored.role):
        raise KeyReused("a higher role")
    return Response(
        json.loads(decrypt(stored.sealed)),
        stored.status,
        headers={"Idempotent-Replayed": "true"},
    )


def _fingerprint(request: Request) -> str:
    """A digest of the request's content.

    Spacing, the order of fields and a multipart boundary make no difference to it.
    """
    body = dict(request.data.lists()) if isinstance(request.data, QueryDict) else request.data
    content = json.dumps([request.get_full_path(), body], sort_keys=True, default=_describe)
    return salted_hmac("idempotency", content, algorithm="sha256").hexdigest()


def _describe(value: Any) -> object:
    if not isinstance(value, UploadedFile):
        return str(value)
    digest = hashlib.sha256()
    for chunk in value.chunks():
        digest.update(chunk)
    value.seek(0)
    return [value.name, digest.hexdigest()]
