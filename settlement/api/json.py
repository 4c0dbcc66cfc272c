"""JSON in and out, with no floats, and no text that PostgreSQL cannot hold."""

import json
import re
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import IO, Any

from rest_framework import negotiation, parsers, renderers
from rest_framework.request import Request
from rest_framework.utils.encoders import JSONEncoder

from accounts.errors import BadInput
from settlement.db import plain

MAX_BODY_BYTES = 2_500_000
MAX_DEPTH = 32
_UNSTORABLE = re.compile("[\x00\ud800-\udfff]")


def check_text(value: Any, where: str, depth: int = 0) -> None:
    if depth > MAX_DEPTH:
        raise BadInput("parse_error", f"{where} is nested more than {MAX_DEPTH} deep.")
    if isinstance(value, str) and _UNSTORABLE.search(value):
        raise BadInput(
            "invalid_text",
            f"{where} holds a NUL character or half of a surrogate pair.",
        )
    if isinstance(value, dict | list):
        for inner in [*value, *value.values()] if isinstance(value, dict) else value:
            check_text(inner, where, depth + 1)


class ExactParser(parsers.BaseParser):
    media_type = "application/json"

    def parse(
        self,
        stream: IO[Any],
        media_type: str | None = None,
        parser_context: Mapping[str, Any] | None = None,
    ) -> Any:
        body = stream.read(MAX_BODY_BYTES + 1)
        if len(body) > MAX_BODY_BYTES:
            raise BadInput(
                "body_too_large",
                f"A JSON body may have {MAX_BODY_BYTES} bytes at most.",
            )
        try:
            data = json.loads(
                body,
                parse_float=Decimal,
                parse_constant=_no_constant,
                object_pairs_hook=_once_each,
            )
        except json.JSONDecodeError as error:
            raise BadInput("parse_error", f"The body is not JSON: {error}.") from None
        except UnicodeError:
            raise BadInput("parse_error", "The body is not UTF-8.") from None
        except (ValueError, ArithmeticError, RecursionError):
            raise BadInput(
                "parse_error",
                "The body holds a number or a nesting too large to read.",
            ) from None
        check_text(data, "The body")
        if not isinstance(data, dict):
            raise BadInput("parse_error", "The body must be a JSON object.")
        return data


class ExactEncoder(JSONEncoder):
    def default(self, obj: Any) -> Any:
        return plain(obj) if isinstance(obj, Decimal) else super().default(obj)


class ExactRenderer(renderers.JSONRenderer):
    encoder_class = ExactEncoder


class FirstRenderer(negotiation.DefaultContentNegotiation):
    """A route has one format, whatever the Accept header asks for."""

    def select_renderer(
        self,
        request: Request,
        renderers: Iterable[renderers.BaseRenderer],
        format_suffix: str | None = None,
    ) -> tuple[renderers.BaseRenderer, str]:
        first = next(iter(renderers))
        return first, first.media_type


def _no_constant(name: str) -> None:
    raise BadInput("parse_error", f"The body is not JSON: it holds {name}.")


def _once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, value in pairs:
        if name in found:
            raise BadInput("parse_error", f"The body gives {name!a} twice.")
        found[name] = value
    return found
