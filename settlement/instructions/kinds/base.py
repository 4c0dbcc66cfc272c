"""What every kind of instruction must provide, and the parts that the kinds share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from datetime import datetime, timedelta
from typing import Any

from django.conf import settings
from django.utils import timezone

from accounts.access import Actor
from accounts.models import Account, Credential, Role
from kraken_gateway.errors import Refused
from kraken_gateway.signing import fingerprint
from settlement.instructions.blockers import Verdict
from settlement.instructions.doubts import Doubt
from settlement.instructions.lifecycle import Outcome
from settlement.instructions.models import DECIDED, NEEDS_PERSON, Instruction, State
from settlement.jobs.queue import CLOCK_SLACK
from settlement.mirror.connection import Kraken
from settlement.mirror.feeds import feed_for
from settlement.mirror.key_dates import hides_part_since, key_view_is_known
from settlement.mirror.key_lease import PAYMENT, KeyLease
from settlement.mirror.models import Source

DECISION_WARNS_FOR = timedelta(days=7)


def decided_failures(accounts: Iterable[Account]) -> list[Instruction]:
    """The recent instructions that failed on a person's word, oldest first."""
    recent = Instruction.objects.filter(
        account__in=accounts,
        finished_at__gt=timezone.now() - DECISION_WARNS_FOR,
    )
    return list(
        recent.filter(state=State.FAILED, code=DECIDED).select_related("account").order_by("id"),
    )


class Handler(ABC):
    """Checks, sends and reads back one instruction. worker.py says when each method is called."""

    def __init__(self, instruction: Instruction) -> None:
        self.instruction = instruction
        self.account = instruction.account
        self.figures = instruction.figures
        self._clients: list[Kraken] = []
        # its purpose and fingerprint, once `send` has chosen it
        self.sending_key: dict[str, str] = {}

    @property
    def subject(self) -> str:
        """The subject as this release spells it."""
        return self.instruction.subject

    def ends(self) -> list[Account]:
        """The accounts whose halt cancels the instruction."""
        return [self.account]

    def approving_accounts(self) -> list[Account]:
        """The accounts on which each of its approvers needs that role."""
        return [self.account]

    def may_approve(self, actor: Actor) -> bool:
        return all(actor.may(Role.APPROVER, account) for account in self.approving_accounts())

    def moved(self) -> str | None:
        """How the figures have changed since the request, if they have.

        Judged from the mirror, and cheap.
        """
        return None

    def approvers_needed(self) -> int:
        """How many approvers today's policy asks for, at today's prices. Judged from the mirror."""
        return 0

    def read_prices(self) -> None:  # noqa: B027
        """Read into the mirror the prices that the limits are held against.

        Runs before each approval.
        """

    def blockers(self) -> Iterable[Doubt]:
        """What stops this instruction, besides its account. Judged from the mirror."""
        return ()

    def must_wait(self) -> bool:
        """Whether the mirror already shows a blocker that will clear by itself.

        Reading Kraken would then be wasted.
        """
        return False

    def verdict(self) -> Verdict:
        return Verdict(list(self.blockers()), self.warnings())

    def repeats(self, earlier: Instruction) -> bool:
        """Whether this could be a second attempt at an earlier instruction of its kind."""
        return False

    def warnings(self, decided: Iterable[Instruction] | None = None) -> list[Doubt]:
        """Warn if this repeats an instruction that failed only on a person's word.

        If that person was wrong, sending this instruction moves the money twice. A page of many
        instructions reads `decided_failures` once, and passes them in as `decided`.
        """
        decided = decided_failures([self.account]) if decided is None else decided
        alike = [
            one
            for one in decided
            if (one.account_id, one.kind) == (self.account.pk, self.instruction.kind)
        ]
        on_trust = [earlier for earlier in alike if self.repeats(earlier)]
        message = " ".join(
            f"Reading Kraken did not show what became of instruction {earlier.pk}"
            f" ({earlier.summary})."
            f" A person decided that no money moved: {earlier.detail}"
            for earlier in on_trust
        )
        return (
            [Doubt("earlier_payment_decided", message, marks=tuple(map(str, on_trust)))]
            if on_trust
            else []
        )

    @abstractmethod
    def refresh(self) -> None:
        """Read into the mirror whatever `moved`, `blockers` and `baseline` look at."""

    def for_last_look(self, current: Instruction) -> "Handler":
        """A handler for the instruction as it stands now.

        The new handler must carry whatever `refresh` read and did not store.
        """
        return type(self)(current)

    @abstractmethod
    def baseline(self) -> dict[str, Any]:
        """How things stand before sending, as JSON, for `read_back` to compare with."""

    def ids_before(self) -> list[str]:
        """The `ids` of the baseline. Earlier releases stored the bare list."""
        baseline = self.instruction.baseline
        return list(baseline if isinstance(baseline, list) else baseline["ids"])

    @abstractmethod
    def send(self, commit_as_sending: Callable[[], None]) -> Outcome:
        """Make the one write, with a client from `self.kraken(commit_as_sending)`.

        That client runs the commit with the key held, just before the write leaves. See worker.py.
        """

    @abstractmethod
    def read_back(self) -> Outcome | None:
        """Learn by reading alone what became of a write. None while that cannot be told."""

    def refused(self, error: Refused) -> Outcome:
        return Outcome(State.FAILED, "refused", f"Kraken refused, and no money moved: {error}")

    def finished(self, outcome: Outcome) -> None:  # noqa: B027
        """Runs in the transaction that brings the instruction to a final state."""

    def ask_person(self, detail: str) -> Outcome:
        """The outcome for `read_back` to return when reading Kraken cannot tell what happened.

        A person is asked to decide. The worker goes on reading, but less often.
        """
        return Outcome(State.UNKNOWN, NEEDS_PERSON, detail)

    def kraken(
        self,
        commit_as_sending: Callable[[], None] | None = None,
        purpose: str = "rest",
    ) -> Kraken:
        kraken = Kraken(self.account, PAYMENT, purpose)
        if commit_as_sending:
            self.allow_write(kraken.key_lease, commit_as_sending)
        self._clients.append(kraken)
        return kraken

    def allow_write(self, lease: KeyLease, commit_as_sending: Callable[[], None]) -> None:
        """Have the key's lease run the commit before a write. Without this, it refuses to write."""
        assert lease.credential is not None
        self.sending_key = _named(lease.credential)
        lease.before_write = commit_as_sending

    def now(self) -> datetime:
        """Our time, corrected if Kraken's latest reply shows our clock to be wrong.

        A send is dated by this, because the search for its entry or its fills runs on Kraken's
        clock.
        """
        lead = next(
            (client.clock_lead for client in reversed(self._clients) if client.served_at),
            timedelta(),
        )
        return timezone.now() - lead if abs(lead) > CLOCK_SLACK else timezone.now()

    def no_trace(self, read_at: datetime) -> Outcome | None:
        """Note a read that showed no effect of the write.

        Enough such reads, over time, mean that the write never arrived. Kraken's clock must agree
        that the time has passed, because ours may have jumped forward.
        """
        instruction, wait = self.instruction, timedelta(seconds=settings.READ_BACK_SECONDS)
        if doubt := self.why_silence_proves_nothing():
            return self.ask_person_after_wait(f"Kraken shows no trace of it, but {doubt}.")
        first, first_at_kraken = instruction.first_read_at, instruction.first_read_at_kraken
        if first is None or first_at_kraken is None:
            started = {
                "first_read_at": first or read_at,
                "first_read_at_kraken": self.time_at_kraken(),
            }
            Instruction.objects.filter(pk=instruction.pk).update(**started)
        elif abs(read_at - first) >= wait and self.time_at_kraken() - first_at_kraken >= wait:
            detail = (
                f"Kraken showed no trace of it for {settings.READ_BACK_SECONDS} seconds,"
                " so nothing was done."
            )
            if answer := instruction.result.get("unclear_answer"):
                detail += f" When it was sent: {answer}"
            return Outcome(State.FAILED, "no_trace", detail)
        return None

    def why_silence_proves_nothing(self) -> str | None:
        """Why a write that has left no trace could still arrive, or None if it cannot.

        Kraken refuses a late write only once it has seen a later nonce on the same key.
        """
        baseline = self.instruction.baseline
        sent_with = baseline.get("key") if isinstance(baseline, dict) else None
        if sent_with is None:
            return (
                "an earlier release sent it and did not record the key,"
                " so we cannot rule out that it arrives late"
            )
        credential = self.account.credentials.filter(purpose=sent_with["purpose"]).first()
        if credential is None or _named(credential) != sent_with:
            return (
                "the key that sent it has been replaced, so it could still arrive."
                " Delete the old key at Kraken"
            )
        return None

    def hidden_by_key(self) -> str | None:
        """For a write that is looked up in the account's history, which a key's dates can hide."""
        assert self.instruction.sent_at is not None
        if not key_view_is_known(self.account):
            return "we do not know yet which dates the new key may see"
        if hides_part_since(
            feed_for(self.account, Source.KEY),
            self.instruction.sent_at - CLOCK_SLACK,
        ):
            return "the key's dates hide some of the time since it was sent"
        return None

    def ask_person_after_wait(self, detail: str) -> Outcome | None:
        """Reads can lag behind a write, so they get their time before a person is asked."""
        assert self.instruction.sent_at is not None
        lag = timedelta(seconds=settings.READ_BACK_SECONDS)
        waited = abs(timezone.now() - self.instruction.sent_at) >= lag
        return self.ask_person(detail) if waited else None

    def time_at_kraken(self) -> datetime:
        with Kraken(None, PAYMENT) as kraken:
            self._clients.append(kraken)
            return kraken.server_time().value


def _named(credential: Credential) -> dict[str, str]:
    return {"purpose": credential.purpose, "fingerprint": fingerprint(credential.key().key)}
