"""One account here is one account at Kraken, for good.

Each key must be shown to be that account's before it is used.

Keys are judged when an admin stores them. If Kraken cannot be asked then, or the key was stored by
0.1.0, the key is judged before its first call: connection.py hands out no key that has not been
accepted here.
"""

from collections.abc import Mapping
from contextlib import suppress
from copy import copy
from dataclasses import dataclass

from django.db import transaction
from django.utils import timezone

from accounts import audit
from accounts.access import SERVICE
from accounts.errors import Conflict
from accounts.locks import Lock, lock
from accounts.models import Account, Credential, KnownKey
from accounts.secrets.credentials import adopt_stored_keys
from kraken_gateway.errors import KrakenError
from kraken_gateway.signing import ApiKey, fingerprint
from settlement.events.outbox import emit
from settlement.jobs.registry import Postpone
from settlement.mirror.key_owner import Answer, Inquiry
from settlement.mirror.key_pauses import rejection, stop_key

Identity, Purpose = Credential.Identity, Credential.Purpose


@dataclass(frozen=True)
class Ruling:
    identity: Credential.Identity
    problem: str = ""
    rival: Account | None = None  # the other account here that the key belongs to
    # the key replaces another, and nothing shows that both open one Kraken account
    unproven: bool = False


def ask_about_new_keys(account: Account, keys: Mapping[str, ApiKey]) -> dict[str, Answer]:
    """What Kraken says of keys that are not stored yet.

    A key is left out if Kraken could not be asked about it.
    """
    answers: dict[str, Answer] = {}
    # a caller's transaction must not wait for Kraken
    if transaction.get_connection().in_atomic_block:
        return answers
    account = copy(account)
    with suppress(KrakenError, Postpone):
        if rest_key := keys.get(Purpose.REST):
            answer = answers[Purpose.REST] = Inquiry(account, rest_key).ask(Purpose.REST, rest_key)
            if _rule(account, Purpose.REST, fingerprint(rest_key.key), answer).problem:
                return answers
            account.kraken_id = account.kraken_id or answer.kraken_id
        else:
            rest_key = _working_rest_key(account)
        if rest_key:
            for purpose in sorted(keys.keys() - {Purpose.REST}, reverse=True):
                answers[purpose] = Inquiry(account, rest_key).ask(purpose, keys[purpose])
    return answers


def admit_new_keys(
    account: Account,
    keys: Mapping[str, ApiKey],
    answers: Mapping[str, Answer],
) -> None:
    """Call under Lock.KEYS, in the transaction that has just stored the keys.

    A refusal undoes that.
    """
    for purpose in sorted(keys, key=lambda purpose: purpose != Purpose.REST):
        credential = account.credentials.get(purpose=purpose)
        answer = answers.get(purpose, Answer())
        ruling = _rule(account, purpose, credential.fingerprint, answer)
        if ruling.identity == Identity.FOREIGN:
            code = "already_connected" if ruling.rival else "wrong_kraken_account"
            raise Conflict(code, f"{ruling.problem} Nothing was stored.", purpose=purpose)
        if not answer.kraken_id and not answer.belongs and _held_elsewhere(account, credential):
            raise Conflict(
                "already_connected",
                f"{_taken(purpose)} Nothing was stored.",
                purpose=purpose,
            )
        if purpose in answers and (purpose == Purpose.REST or _rest_credential(account).accepted):
            _apply(account, credential, answer, ruling)


def identify(credential: Credential) -> None:
    """Ask Kraken about a stored key, and record the ruling.

    The account's REST key must be judged first.
    """
    adopt_stored_keys()
    credential.refresh_from_db()
    account = Account.objects.get(pk=credential.account_id)
    rest = _rest_credential(account)
    if credential != rest and not rest.accepted:
        return
    answer = Inquiry(account, rest.key(), stored=[rest, credential]).ask(
        credential.purpose,
        credential.key(),
    )
    with transaction.atomic():
        lock(None, Lock.KEYS)
        lock(account, Lock.INSTRUCTIONS)
        account.refresh_from_db()
        # If either key was replaced meanwhile, the answer is about a key that is no longer held.
        if credential.if_unchanged().exists() and rest.if_unchanged().exists():
            ruling = _rule(account, credential.purpose, credential.fingerprint, answer)
            while (
                ruling.rival
                and credential == rest
                and _are_twins(account, ruling.rival, credential, answer)
            ):
                _part_twins(account, ruling.rival)
                ruling = _rule(account, credential.purpose, credential.fingerprint, answer)
            _apply(account, credential, answer, ruling)


def _rule(account: Account, purpose: str, key_fingerprint: str, answer: Answer) -> Ruling:
    """Kraken's id outranks a comparison of keys."""
    others = Account.objects.exclude(pk=account.pk).order_by("id")
    if answer.kraken_id and answer.kraken_id == account.kraken_id:
        return Ruling(Identity.VERIFIED)
    if answer.kraken_id and account.kraken_id:
        problem = (
            f"The {purpose} key opens another Kraken account than {account.kraken_id},"
            f" which {account.name} is."
        )
        return Ruling(Identity.FOREIGN, problem)
    if answer.belongs and purpose == Purpose.PRIME_WS:
        return Ruling(Identity.VERIFIED)
    owner = others.filter(kraken_id=answer.kraken_id).first() if answer.kraken_id else None
    if rival := owner or answer.shows or _other_user_of(account, purpose, key_fingerprint):
        return Ruling(Identity.FOREIGN, _taken(purpose), rival)
    if answer.rejection:
        return Ruling(Identity.UNVERIFIED, rejection(purpose, answer.rejection))
    if answer.belongs is False and purpose == Purpose.PRIME_WS:
        return Ruling(
            Identity.FOREIGN,
            f"Kraken does not list the {purpose} key among the keys of {account.name}.",
        )
    if answer.belongs is False:
        problem = (
            f"The {purpose} key cannot read the latest ledger entry or batch of {account.name}"
        )
        return Ruling(
            Identity.FOREIGN,
            f"{problem}, so it is taken to be another Kraken account's.",
        )
    if answer.belongs:
        return Ruling(Identity.VERIFIED)
    known = KnownKey.objects.filter(account=account.pk, purpose=purpose)
    # An earlier key that Kraken never verified may be one that an approver refused.
    last_used = known.order_by("id").last()
    is_proven = known.filter(fingerprint=key_fingerprint, verified=True).exists()
    replaces = last_used is not None and last_used.fingerprint != key_fingerprint and not is_proven
    if replaces and purpose == Purpose.PRIME_WS and known.filter(verified=True).exists():
        problem = (
            f"The {purpose} key replaces a verified key,"
            " and the rest key is not allowed to verify it."
        )
        return Ruling(Identity.UNVERIFIED, f"{problem} Give the rest key Prime Ops.")
    binds = purpose == Purpose.REST and bool(answer.kraken_id)
    # The stream key sends nothing, and its trades prove a leg only where Kraken's batch names them.
    return Ruling(
        Identity.VERIFIED if binds else Identity.COMPARED,
        unproven=replaces and purpose != Purpose.PRIME_WS,
    )


def _other_user_of(account: Account, purpose: str, key_fingerprint: str) -> Account | None:
    uses = KnownKey.objects.filter(fingerprint=key_fingerprint).order_by("account")
    others = uses.exclude(account=account.pk)
    if purpose == Purpose.REST and uses.filter(account=account.pk, purpose=purpose).exists():
        # 0.1.0 may have stored this account's REST key as a further key of another. That one gives
        # way.
        others = others.filter(purpose=purpose)
    use = others.first()
    return use.account if use else None


def _apply(account: Account, credential: Credential, answer: Answer, ruling: Ruling) -> None:
    if ruling.identity == Identity.FOREIGN:
        _disown(account, credential, ruling.problem)
        return
    if ruling.problem:
        stop_key(account, credential, ruling.problem)
        return
    identity = credential.identity if credential.identity == Identity.VERIFIED else ruling.identity
    credential.if_unchanged().update(identity=identity, problem="")
    _remember(account, credential, verified=identity == Identity.VERIFIED)
    if credential.purpose == Purpose.REST and answer.kraken_id and not account.kraken_id:
        account.kraken_id = answer.kraken_id
        account.save(update_fields=["kraken_id"])
        after = {"kraken_id": account.kraken_id}
        audit.record(
            "account.identified",
            actor=SERVICE,
            account=account,
            subject=_subject(account),
            after=after,
        )
    if ruling.unproven:
        account.unproven_key_setters = sorted(
            {*account.unproven_key_setters, *credential.stored_by},
        )
        account.save(update_fields=["unproven_key_setters"])
        reason = (
            f"The {credential.purpose} key was replaced at {timezone.now():%Y-%m-%d %H:%M:%S} UTC"
            f" (new key {credential.fingerprint[:6]}), and Kraken cannot show that the new key"
            " opens the same account."
            " An approver who did not store the key must check it at Kraken."
        )
        _halt(account, reason)


def _remember(account: Account, credential: Credential, *, verified: bool) -> None:
    """The key's row is made afresh, so that the newest row is that of the key in use."""
    key = {"purpose": credential.purpose, "fingerprint": credential.fingerprint}
    earlier = account.known_keys.filter(**key)
    verified = verified or earlier.filter(verified=True).exists()
    earlier.delete()
    account.known_keys.create(**key, verified=verified)


def _disown(account: Account, credential: Credential, problem: str) -> None:
    credential.if_unchanged().update(identity=Identity.FOREIGN)
    # Once forgotten here, the key does not bar its real owner.
    account.known_keys.filter(
        purpose=credential.purpose,
        fingerprint=credential.fingerprint,
    ).delete()
    stop_key(account, credential, problem)


def _are_twins(account: Account, rival: Account, rest: Credential, answer: Answer) -> bool:
    """Whether both accounts have been reading one Kraken account.

    A key that is new to this account makes no twin.
    """
    if not account.known_keys.filter(purpose=Purpose.REST, fingerprint=rest.fingerprint).exists():
        return False
    same_id = bool(answer.kraken_id) and rival.kraken_id == answer.kraken_id
    return (
        same_id
        or rival.known_keys.filter(purpose=Purpose.REST, fingerprint=rest.fingerprint).exists()
    )


def _part_twins(account: Account, rival: Account) -> None:
    """0.1.0 let one Kraken account be connected twice.

    The live one, or else the older, carries on after a look.
    """
    keeper, twin = sorted((account, rival), key=lambda one: (one.mode != Account.Mode.LIVE, one.pk))
    Account.objects.filter(pk=twin.pk).update(kraken_id="")
    _disown(twin, _rest_credential(twin), _taken(Purpose.REST))
    twin.known_keys.all().delete()
    reason = (
        f"{twin.name} is the same Kraken account, and has been paused for good. "
        "Check what was sent through it, and that the controls here are the right ones."
    )
    _halt(keeper, reason)


def _halt(account: Account, reason: str) -> None:
    """What is queued then fails its last look. An earlier halt keeps its reason too."""
    lock(account, Lock.INSTRUCTIONS)
    account.refresh_from_db(fields=["halted_reason"])
    before = {"reason": account.halted_reason}
    if reason not in account.halted_reason:
        account.halted_reason = f"{account.halted_reason} {reason}".strip()
        account.save(update_fields=["halted_reason"])
    subject, after = _subject(account), {"reason": account.halted_reason}
    audit.record(
        "account.halted",
        actor=SERVICE,
        account=account,
        subject=subject,
        before=before,
        after=after,
    )
    emit(
        account,
        "account.halted",
        f"Writes are halted for {account.name}. {reason}",
        subject=subject,
        reason=reason,
    )


def _working_rest_key(account: Account) -> ApiKey | None:
    if account.paused_reason:
        return None
    if not _rest_credential(account).accepted:
        identify(_rest_credential(account))
        account.refresh_from_db()
    rest = _rest_credential(account)
    return rest.key() if rest.accepted else None


def _rest_credential(account: Account) -> Credential:
    return account.credentials.get(purpose=Purpose.REST)


def _held_elsewhere(account: Account, credential: Credential) -> bool:
    """Another account holds the key, and has yet to learn whose it is."""
    holders = Credential.objects.filter(
        fingerprint=credential.fingerprint,
        identity=Identity.UNVERIFIED,
    )
    return holders.exclude(account=account).exists()


def _taken(purpose: str) -> str:
    return f"The {purpose} key, or its Kraken account, is connected here under another name."


def _subject(account: Account) -> str:
    return f"account:{account.slug}"
