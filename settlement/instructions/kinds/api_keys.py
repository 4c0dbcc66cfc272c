"""Making a Prime API user, then its key.

The secret comes once, so a key whose reply was lost is deleted.
"""

from collections.abc import Callable
from typing import Any

from django.db import transaction
from django.utils import timezone

from accounts import audit
from accounts.access import SERVICE
from accounts.models import Account, Credential
from accounts.secrets.credentials import store_keys
from settlement.events.outbox import emit
from settlement.instructions.kinds.base import Handler
from settlement.instructions.lifecycle import Outcome, move
from settlement.instructions.models import Instruction, State
from settlement.jobs.queue import wake

SUBJECT = "stream key"
VIEWER = "Viewer"


def draft_key(account: Account, user_id: str) -> Instruction:
    return Instruction(
        account=account,
        kind=Instruction.Kind.CREATE_API_KEY,
        subject=SUBJECT,
        figures={"user_id": user_id},
        summary="Create a key for the Prime stream",
        approvals_needed=0,
    )


class _KeyHandler(Handler):
    _ids: list[str]  # of the users or keys that there were before sending

    def baseline(self) -> dict[str, Any]:
        return {"ids": self._ids}

    def _then(self, draft: Instruction) -> None:
        draft.requested_by, draft.requested_at = self.instruction.requested_by, timezone.now()
        move(draft, Outcome(State.QUEUED))


class CreateApiUser(_KeyHandler):
    def refresh(self) -> None:
        self._ids = [user.user_id for user in self.kraken().list_api_users().value]

    def send(self, commit_as_sending: Callable[[], None]) -> Outcome:
        reply = self.kraken(commit_as_sending).create_api_user(
            self.figures["name"],
            self.figures["role"],
        )
        return Outcome(State.SUCCEEDED, result={"user_id": reply.value.user_id}, reply=reply)

    def read_back(self) -> Outcome | None:
        kraken = self.kraken()
        for user in kraken.list_api_users().value:
            if user.name == self.figures["name"] and user.user_id not in self.ids_before():
                detail = "The reply was lost, but Kraken lists the user."
                return Outcome(State.SUCCEEDED, "read_back", detail, {"user_id": user.user_id})
        return self.no_trace(kraken.key_lease.began_at)

    def finished(self, outcome: Outcome) -> None:
        if outcome.state == State.SUCCEEDED:
            self._then(draft_key(self.account, outcome.result["user_id"]))


class CreateApiKey(_KeyHandler):
    def refresh(self) -> None:
        self._ids = [
            key.key_id for key in self.kraken().list_api_user_keys(self.figures["user_id"]).value
        ]

    def send(self, commit_as_sending: Callable[[], None]) -> Outcome:
        reply = self.kraken(commit_as_sending).create_api_user_key(self.figures["user_id"])
        result = {"key_id": reply.value.details.key_id}
        # the id beside the secret tells a read-back that this key is not an orphan
        with transaction.atomic():
            store_keys(self.account, {Credential.Purpose.PRIME_WS: reply.value.credential})
            Instruction.objects.filter(pk=self.instruction.pk).update(result=result)
            subject = f"account:{self.account.slug}"
            audit.record(
                "account.key_stored",
                actor=SERVICE,
                account=self.account,
                subject=subject,
                after=result,
            )
            by = self.instruction.requested_by.username if self.instruction.requested_by else ""
            summary = f"The service made a new prime_ws key for {self.account.name}."
            emit(
                self.account,
                "account.changed",
                summary,
                subject=subject,
                by=by,
                keys=["prime_ws"],
            )
            wake(self.account, "mirror.prime")
        return Outcome(State.SUCCEEDED, result=result, reply=reply)

    def read_back(self) -> Outcome | None:
        if "key_id" in self.instruction.result:
            return Outcome(
                State.SUCCEEDED,
                "read_back",
                "The key was stored before the worker stopped.",
            )
        kraken = self.kraken()
        keys = kraken.list_api_user_keys(self.figures["user_id"]).value
        if orphans := [key.key_id for key in keys if key.key_id not in self.ids_before()]:
            detail = (
                "Kraken made the key, but its secret was lost with the reply."
                " It is being deleted: ask again."
            )
            return Outcome(State.FAILED, "secret_lost", detail, {"orphans": orphans})
        return self.no_trace(kraken.key_lease.began_at)

    def finished(self, outcome: Outcome) -> None:
        for key_id in outcome.result.get("orphans", ()):
            draft = Instruction(
                account=self.account,
                kind=Instruction.Kind.DELETE_API_KEY,
                subject=f"stream key {key_id}",
                figures={"user_id": self.figures["user_id"], "key_id": key_id},
                summary=f"Delete the Prime API key {key_id}, whose secret was lost",
                approvals_needed=0,
            )
            self._then(draft)


class DeleteApiKey(CreateApiKey):
    def send(self, commit_as_sending: Callable[[], None]) -> Outcome:
        reply = self.kraken(commit_as_sending).delete_api_user_key(
            self.figures["user_id"],
            self.figures["key_id"],
        )
        if reply.value:
            return Outcome(State.SUCCEEDED, reply=reply)
        return Outcome(
            State.FAILED,
            "refused",
            "Kraken did not delete the key. Delete it there.",
            reply=reply,
        )

    def read_back(self) -> Outcome | None:
        kraken = self.kraken()
        if all(
            key.key_id != self.figures["key_id"]
            for key in kraken.list_api_user_keys(self.figures["user_id"]).value
        ):
            return Outcome(State.SUCCEEDED, "read_back", "The reply was lost, but the key is gone.")
        return self.no_trace(kraken.key_lease.began_at)
