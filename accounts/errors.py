"""Expected refusals. The doors turn each into a status and show its message."""

from typing import Any


class Refusal(Exception):
    """The work was not done and nothing changed. `code` is stable; the message is for people."""

    status: int

    def __init__(self, code: str, message: str, **details: Any) -> None:
        super().__init__(message)
        self.code = code
        self.details = details


class BadInput(Refusal):
    status = 400


class Forbidden(Refusal):
    status = 403


class Conflict(Refusal):
    status = 409


def invalid_fields(causes: dict[str, list[str]]) -> BadInput:
    message = " ".join(f"{name}: {' '.join(sentences)}" for name, sentences in causes.items())
    return BadInput("invalid", message, fields=causes)
