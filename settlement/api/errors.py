"""One shape for every error: `code`, `message`, and whatever details the refusal carries."""

from collections.abc import Callable, Iterator
from http import HTTPStatus
from typing import Any

from django.contrib.auth.decorators import login_not_required
from django.http import Http404, HttpRequest, HttpResponse, JsonResponse
from django.views.decorators.csrf import csrf_exempt
from rest_framework import exceptions
from rest_framework.response import Response

from accounts.auth.login_limits import TooManyTries
from accounts.errors import BadInput, Refusal, invalid_fields


class NotFound(Refusal):
    status = 404

    def __init__(self, message: str = "There is no such record.") -> None:
        super().__init__("not_found", message)


def answer_error(error: Exception, context: object = None) -> Response | None:
    """None for a fault of ours.

    Unlike DRF's handler it rolls nothing back: an approval may void, then refuse.
    """
    if isinstance(error, Http404):
        error = NotFound()
    elif isinstance(error, exceptions.ValidationError):
        error = invalid_fields(dict(_by_field(error.detail)))
    elif isinstance(error, exceptions.ParseError | exceptions.UnsupportedMediaType):
        error = BadInput(error.default_code, str(error.detail))

    if isinstance(error, Refusal):
        return answer_refusal(error)
    if isinstance(error, exceptions.APIException):
        headers = (
            {"WWW-Authenticate": 'Bearer realm="primerecon"'} if error.status_code == 401 else {}
        )
        return Response(
            {"code": error.default_code, "message": str(error.detail)},
            error.status_code,
            headers=headers,
        )
    return None


def answer_refusal(refusal: Refusal) -> Response:
    headers = (
        {"Retry-After": str(refusal.wait_seconds)} if isinstance(refusal, TooManyTries) else {}
    )
    return Response(
        {"code": refusal.code, "message": str(refusal), **refusal.details},
        refusal.status,
        headers=headers,
    )


@csrf_exempt
@login_not_required
def unknown_route(request: HttpRequest) -> JsonResponse:
    """Also keeps Django from redirecting to add a slash, which would turn a POST into a GET."""
    message = "There is no such route. Routes begin with /api/v1/ and end with a slash."
    return JsonResponse({"code": "not_found", "message": message}, status=404)


def errors_as_json(
    get_response: Callable[[HttpRequest], HttpResponse],
) -> Callable[[HttpRequest], HttpResponse]:
    """Middleware that puts Django's own errors, such as a crash or a wrong Host, in our shape."""

    def middleware(request: HttpRequest) -> HttpResponse:
        response = get_response(request)
        is_page = response.get("Content-Type", "").startswith("text/html")
        if not (request.path_info.startswith("/api/") and response.status_code >= 400 and is_page):
            return response
        status = HTTPStatus(response.status_code)
        code = "server_error" if status >= 500 else status.name.lower()
        body = {"code": code, "message": f"{status.phrase}. The service's log has the cause."}
        return JsonResponse(body, status=status)

    return middleware


def _by_field(detail: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[str, list[str]]]:
    if isinstance(detail, dict):
        for name, inner in detail.items():
            yield from _by_field(inner, path if name == "non_field_errors" else (*path, str(name)))
    elif isinstance(detail, list) and not all(isinstance(cause, str) for cause in detail):
        yield from _by_field(dict(enumerate(detail)), path)
    else:
        yield (
            ".".join(path) or "body",
            [str(cause) for cause in (detail if isinstance(detail, list) else [detail])],
        )
