"""Moves every stored secret under the first key. It can stop anywhere, and run again."""

from dataclasses import dataclass, field

from django.apps import apps
from django.core.exceptions import ImproperlyConfigured
from django.db import transaction
from django.db.models import Model

from accounts import audit
from accounts.access import Actor
from accounts.models import Role
from accounts.secrets.encryption import decrypt, encrypt, is_under_first_key


@dataclass
class Rotation:
    resealed: int = 0
    # the rows that no key opens, which are left as they are
    unreadable: list[str] = field(default_factory=list)


def sealed_columns() -> list[tuple[type[Model], str]]:
    return [
        (model, column.name)
        for model in apps.get_models()
        for column in model._meta.fields
        if column.name.startswith("sealed")
    ]


def reseal_everything(*, actor: Actor) -> Rotation:
    actor.require(Role.ADMIN)
    rotation = Rotation()
    for model, column in sealed_columns():
        for pk in model._default_manager.values_list("pk", flat=True):
            try:
                rotation.resealed += _reseal(model, column, pk)
            except ImproperlyConfigured:
                rotation.unreadable.append(f"{model._meta.label} {pk}")
    with transaction.atomic():
        after = {"resealed": rotation.resealed, "unreadable": len(rotation.unreadable)}
        audit.record("keys.rotated", actor=actor, subject="keys", after=after)
    return rotation


@transaction.atomic
def _reseal(model: type[Model], column: str, pk: object) -> bool:
    """Under the row's lock, so that a secret which is being replaced is not put back."""
    row = model._default_manager.filter(pk=pk)
    stored = row.select_for_update(no_key=True).values_list(column, flat=True).first()
    if not stored or is_under_first_key(stored):
        return False
    sealed = encrypt(decrypt(stored))
    return bool(row.update(**{column: sealed}))
