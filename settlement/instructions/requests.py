"""Asking for a write to Kraken."""

from datetime import datetime

from django.db import transaction
from django.utils import timezone

from accounts.access import Actor
from accounts.errors import BadInput, Conflict
from accounts.locks import Lock, lock
from accounts.models import Account, Role
from accounts.second_person import hands
from kraken_gateway.records import ASSET_KINDS
from settlement.batches.models import Leg
from settlement.db import plain
from settlement.instructions.kinds import handler_for
from settlement.instructions.kinds.settle_leg import figures_of
from settlement.instructions.lifecycle import Outcome, move
from settlement.instructions.models import UNFINISHED, Instruction, State
from settlement.instructions.review import REQUEST_LASTS, review_request
from settlement.mirror.reference import names_for


def request_batch(
    *,
    actor: Actor,
    account: Account,
    asset_kind: str = "currency",
    expires_at: datetime | None = None,
) -> Instruction:
    """Moves no money, so by default it needs no approval."""
    actor.require(Role.OPERATOR, account)
    if asset_kind not in ASSET_KINDS:
        raise BadInput("invalid_asset_kind", f"The asset kind is {' or '.join(ASSET_KINDS)}.")
    draft = Instruction(
        account=account,
        kind=Instruction.Kind.CREATE_BATCH,
        subject=f"batch:{asset_kind}",
        figures={"asset_kind": asset_kind},
        summary=f"Create a {asset_kind.replace('_', ' ')} batch",
        approvals_needed=int(account.policy.batch_needs_approval),
        expires_at=expires_at,
    )
    return submit(actor, draft)


def request_payment(
    *,
    actor: Actor,
    account: Account,
    batch_id: str,
    asset: str,
    override_reason: str = "",
) -> Instruction:
    """Ask for one outgoing leg to be paid.

    `override_reason` lifts the proof, funds and `possibly_paid` blockers that stand now. It does
    not lift a blocker that appears later.
    """
    actor.require(Role.OPERATOR, account)
    batch = account.batches.filter(kraken_id=batch_id).first()
    if batch is None:
        raise BadInput("unknown_batch", f"{account.name} has no batch {batch_id}.")
    leg = Leg.objects.filter(batch=batch, asset=names_for(account).asset(asset)).first()
    if leg is None:
        raise BadInput("unknown_leg", f"Batch {batch_id} has no {asset} leg.")
    draft = draft_payment(account, leg)
    draft.override_reason = override_reason.strip()
    return submit(actor, draft)


def draft_payment(account: Account, leg: Leg) -> Instruction:
    return Instruction(
        account=account,
        kind=Instruction.Kind.SETTLE_LEG,
        subject=f"leg:{leg.batch}:{leg.asset}",
        leg=leg,
        figures=figures_of(leg),
        summary=f"Pay {plain(leg.outstanding)} {leg.asset} for batch {leg.batch}",
        approvals_needed=account.policy.approvers_for(leg.asset, leg.amount),
    )


@transaction.atomic
def submit(actor: Actor, draft: Instruction) -> Instruction:
    lock(draft.account, Lock.INSTRUCTIONS)
    draft.account.refresh_from_db()
    unfinished = draft.account.instructions.filter(state__in=UNFINISHED)
    if busy := next((one for one in unfinished if handler_for(one).subject == draft.subject), None):
        message = f"Instruction {busy.pk} ({busy.summary}) is {busy.get_state_display().lower()}."
        raise Conflict("subject_busy", message, instruction=busy.pk)
    review_request(draft)
    draft.requested_by = actor.user
    draft.requested_at = timezone.now()
    draft.requester_hands = hands(actor)
    draft.expires_at = draft.expires_at or draft.requested_at + REQUEST_LASTS
    move(draft, Outcome(State.AWAITING_APPROVAL if draft.approvals_needed else State.QUEUED), actor)
    return draft
