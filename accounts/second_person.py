"""Telling two people from two logins.

An admin who sets a login's password, email address or second factor can sign in as that login. The
"hands" of a login are everyone who may be behind it: its owner, and each such admin. Store the
hands with an act, such as a request. A later act comes from a second person only if it has no hand
in common with the stored ones.

For example, Ann adds Bob and Cy with passwords. Bob's hands are Bob and Ann, and Cy's are Cy and
Ann. None of the three can approve what another requested, until someone independent of Ann confirms
Bob and Cy.
"""

from collections.abc import Iterable

from accounts.access import Actor
from accounts.errors import Forbidden
from accounts.models import User


def hands(actor: Actor) -> list[int]:
    """The sorted user ids of everyone who may be behind this actor. The service has none."""
    if actor.user is None:
        return []
    setters = User.objects.values_list("credentials_set_by", flat=True).get(pk=actor.user.pk)
    token_holders = actor.token.known_to if actor.token else []
    return sorted({actor.user.pk, *setters, *token_holders})


def require_second_person(actor: Actor, *earlier: Iterable[int]) -> None:
    """Refuse an actor who may be the person behind an earlier act.

    Each of `earlier` is the `hands` of one act.
    """
    if actor.user is None:
        return
    own = set(hands(actor))
    acts = [set(act) for act in earlier]
    if any(actor.user.pk in act and act <= own for act in acts):
        raise Forbidden(
            "own_request",
            "You have already taken part in this, so it needs a second person.",
        )
    shared = own & set().union(*acts)
    if shared:
        raise Forbidden(
            "not_independent",
            f"This needs a second person, and {names(shared)} could be behind both this login and"
            " one that has already taken part, because an admin can use any login whose"
            " credentials they set. Ask someone else. For the future, another admin can confirm"
            " such a login on the People page, or with `primerecon user confirm NAME` on the host."
            " A token made before the confirmation must be replaced.",
        )


def note_setters(user: User, setters: Iterable[int]) -> None:
    """Record that these people can now sign in as `user`.

    Call within the transaction that sets the credential.
    """
    stored = User.objects.select_for_update(no_key=True).get(pk=user.pk)
    user.credentials_set_by = sorted({*stored.credentials_set_by, *setters} - {user.pk})
    user.save(update_fields=["credentials_set_by"])


def usernames() -> dict[int, str]:
    """Everyone's name by id.

    With this, a list of people can name who set each one's credentials without a query for each.
    """
    return dict(User.objects.values_list("pk", "username"))


def names(user_ids: Iterable[int]) -> str:
    people = User.objects.filter(pk__in=list(user_ids)).order_by("username")
    return " or ".join(people.values_list("username", flat=True))
