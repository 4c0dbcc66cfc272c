import json
import re
from typing import Any, ClassVar

import pgtrigger
from django.contrib.auth.models import AbstractUser, UserManager
from django.contrib.postgres.fields import ArrayField
from django.core.serializers.json import DjangoJSONEncoder
from django.db import models
from django.db.models.functions import Lower
from django.utils import timezone
from django.utils.crypto import salted_hmac

from accounts import audit_triggers
from accounts.policy import Policy, parse_policy
from accounts.secrets.encryption import decrypt
from accounts.terms import Terms, parse_terms
from kraken_gateway.signing import ApiKey


def append_only() -> pgtrigger.Trigger:
    return pgtrigger.Protect(name="append_only", operation=pgtrigger.Update | pgtrigger.Delete)


class Role(models.TextChoices):
    """Each includes the one before."""

    VIEWER = "viewer"
    OPERATOR = "operator"
    APPROVER = "approver"
    ADMIN = "admin"


class People(UserManager["User"]):
    def create_superuser(
        self,
        username: str,
        email: str | None = None,
        password: str | None = None,
        **fields: Any,
    ) -> "User":
        return super().create_superuser(username, email, password, **{"role": Role.ADMIN, **fields})


class User(AbstractUser):
    # The role on every account. Empty for someone who has only grants.
    role = models.CharField(choices=Role, blank=True)
    # the OIDC issuer and subject, from the first single sign-on
    sign_on_subject = models.CharField(blank=True)
    session_epoch = models.IntegerField(default=0)  # raising it ends every session
    # The ids of the admins who could sign in as this person. Confirming the login empties it: see
    # second_person.py.
    credentials_set_by = ArrayField(
        models.BigIntegerField(),
        default=list,
        db_default=[],
        blank=True,
    )

    objects: ClassVar[People] = People()

    class Meta:
        constraints = [
            models.UniqueConstraint(Lower("username"), name="one_user_per_name"),
            models.UniqueConstraint(
                fields=["sign_on_subject"],
                condition=~models.Q(sign_on_subject=""),
                name="one_user_per_subject",
            ),
        ]

    @property
    def credentials_version(self) -> str:
        """A value that changes whenever the password, email address or second factor is set.

        It reveals none of them.
        """
        return salted_hmac(
            "credentials",
            self.get_session_auth_hash(),
            algorithm="sha256",
        ).hexdigest()[:16]

    def get_session_auth_hash(self) -> str:
        return salted_hmac(
            "session",
            f"{self.session_epoch} {self.password}",
            algorithm="sha256",
        ).hexdigest()

    @property
    def has_second_factor(self) -> bool:
        return SecondFactor.objects.filter(user=self, confirmed=True).exists()


class SecondFactor(models.Model):
    """An authenticator app's secret. It counts once a first code has confirmed it."""

    user = models.OneToOneField(User, models.PROTECT, related_name="second_factor")
    sealed = models.TextField()
    confirmed = models.BooleanField(default=False)
    # no code from this 30-second step or an earlier one is taken
    last_step = models.BigIntegerField(default=0)
    recovery_digests = ArrayField(models.CharField(), default=list)  # of the unused codes


class Tries(models.Model):
    """Recent wrong guesses at a password or a code."""

    key = models.CharField(primary_key=True)
    count = models.IntegerField()
    ends_at = models.DateTimeField(db_index=True)


class Token(models.Model):
    user = models.ForeignKey(User, models.PROTECT, related_name="tokens")
    name = models.CharField(max_length=100)
    digest = models.CharField(unique=True)
    role = models.CharField(choices=Role, blank=True)  # a ceiling; empty for the owner's own
    # the token that made it
    parent = models.ForeignKey("self", models.PROTECT, null=True, related_name="+")
    # The ids of the others who could have been behind its maker, and so may hold its secret. It
    # never changes.
    known_to = ArrayField(models.BigIntegerField(), default=list, db_default=[], blank=True)
    created_at = models.DateTimeField(default=timezone.now)
    expires_at = models.DateTimeField(null=True)
    revoked_at = models.DateTimeField(null=True)


def plain_kraken_id(text: str) -> str:
    """Kraken's id for an account (its IIBAN) in the one spelling that we store and compare."""
    return re.sub(r"[\s-]", "", text).upper()


class Account(models.Model):
    """One Kraken account."""

    class Mode(models.TextChoices):
        OBSERVE = "observe"
        LIVE = "live"

    class Tier(models.TextChoices):
        STARTER = "starter"
        INTERMEDIATE = "intermediate"
        PRO = "pro"

    slug = models.SlugField(unique=True)
    name = models.CharField(max_length=200)
    mode = models.CharField(choices=Mode, default=Mode.OBSERVE)
    tier = models.CharField(choices=Tier, default=Tier.STARTER)
    reporting_currency = models.CharField(max_length=20, default="USD")
    stored_terms = models.JSONField(default=dict, blank=True)
    stored_policy = models.JSONField(default=dict, blank=True)
    halted_reason = models.TextField(blank=True)  # while set, nothing is written to Kraken
    paused_reason = models.TextField(blank=True)  # while set, nothing calls Kraken for this account
    # empty until Kraken has given it
    kraken_id = models.CharField(blank=True, db_default="", default="")
    # The hands that stored keys that could not be tied to this account. None of them may lift the
    # halt that followed.
    unproven_key_setters = ArrayField(
        models.IntegerField(),
        blank=True,
        db_default=[],
        default=list,
    )
    last_check = models.JSONField(null=True, blank=True)  # the summary of the latest account check
    created_at = models.DateTimeField(default=timezone.now)

    class Meta:
        constraints = [
            models.UniqueConstraint(
                fields=["kraken_id"],
                condition=~models.Q(kraken_id=""),
                name="one_account_per_kraken_id",
            ),
        ]

    def __str__(self) -> str:
        return self.slug

    @property
    def terms(self) -> Terms:
        return parse_terms(self.stored_terms)

    @property
    def policy(self) -> Policy:
        return parse_policy(self.stored_policy)

    def key(self, purpose: str) -> ApiKey | None:
        credential = self.credentials.filter(purpose=purpose).first()
        return credential.key() if credential else None


class Grant(models.Model):
    """A role on one account."""

    user = models.ForeignKey(User, models.PROTECT, related_name="grants")
    account = models.ForeignKey(Account, models.PROTECT, related_name="grants")
    role = models.CharField(choices=Role)

    class Meta:
        constraints = [
            models.UniqueConstraint(fields=["user", "account"], name="one_grant_per_account"),
        ]


class Credential(models.Model):
    class Purpose(models.TextChoices):
        REST = "rest"
        PRIME_WS = "prime_ws"
        FUTURES = "futures"
        TRANSFER = "transfer"

    class Identity(models.TextChoices):
        # Kraken has yet to say whose key this is, so it is used for nothing else
        UNVERIFIED = "unverified"
        VERIFIED = "verified"  # Kraken has shown that it is this account's
        # Kraken shows nothing either way, and no other account here has used it
        COMPARED = "compared"
        FOREIGN = "foreign"  # it is another account's, and is never used

    account = models.ForeignKey(Account, models.PROTECT, related_name="credentials")
    purpose = models.CharField(choices=Purpose)
    sealed = models.TextField()  # the key and its secret, encrypted
    # empty for a key stored by 0.1.0
    fingerprint = models.CharField(blank=True, db_default="", default="")
    revision = models.IntegerField(db_default=0, default=0)  # rises whenever a key is stored
    identity = models.CharField(
        choices=Identity,
        db_default=Identity.UNVERIFIED,
        default=Identity.UNVERIFIED,
    )
    problem = models.TextField(blank=True, db_default="", default="")  # why the key does not work
    # hands, as in second_person.py
    stored_by = ArrayField(models.IntegerField(), db_default=[], default=list)

    class Meta:
        constraints = [
            models.UniqueConstraint(
                fields=["account", "purpose"],
                name="one_credential_per_purpose",
            ),
        ]

    def key(self) -> ApiKey:
        return ApiKey(**json.loads(decrypt(self.sealed)))

    @property
    def accepted(self) -> bool:
        return self.identity in (self.Identity.VERIFIED, self.Identity.COMPARED)

    def if_unchanged(self) -> models.QuerySet["Credential"]:
        """This row, unless another key has been stored in it since it was read."""
        return Credential.objects.filter(pk=self.pk, revision=self.revision)


class KnownKey(models.Model):
    """A key that an account has used.

    It is remembered after it is replaced, so no other account can take it.
    """

    account = models.ForeignKey(Account, models.PROTECT, related_name="known_keys")
    purpose = models.CharField(choices=Credential.Purpose)
    fingerprint = models.CharField()
    # Kraken showed it to be this account's
    verified = models.BooleanField(default=False, db_default=False)

    class Meta:
        constraints = [
            models.UniqueConstraint(
                fields=["fingerprint", "account", "purpose"],
                name="one_known_key",
            ),
        ]


class Lockout(models.Model):
    """A time in which Kraken refused every Spot key on our address."""

    until = models.DateTimeField()  # when to try again
    recurrence = models.IntegerField()  # how many lockouts came just before this one
    trial_until = models.DateTimeField(null=True)  # one call is finding out whether it has ended
    ended_at = models.DateTimeField(null=True, db_index=True)


class AuditEntry(models.Model):
    at = models.DateTimeField(default=timezone.now)
    actor = models.CharField()  # a username, or empty for the service itself
    via = models.CharField(blank=True)  # the token that the actor used, if any
    account = models.ForeignKey(Account, models.PROTECT, null=True, related_name="+")
    action = models.CharField()
    subject = models.CharField(db_index=True)
    before = models.JSONField(null=True, encoder=DjangoJSONEncoder)
    after = models.JSONField(null=True, encoder=DjangoJSONEncoder)
    trace_id = models.CharField(blank=True)  # Kraken's
    request_id = models.CharField(blank=True, db_index=True)

    class Meta:
        triggers = [append_only(), audit_triggers.queue_link()]


class AuditLink(models.Model):
    """An entry's place in the hash chain. The database writes it, in the order of commits."""

    entry = models.OneToOneField(
        AuditEntry,
        models.DO_NOTHING,
        primary_key=True,
        db_constraint=False,
        related_name="link",
    )
    position = models.BigIntegerField(null=True, unique=True)  # null only during the commit
    digest = models.CharField()

    class Meta:
        triggers = [
            audit_triggers.link(),
            pgtrigger.Protect(
                name="written_once",
                operation=pgtrigger.Update | pgtrigger.Delete,
                condition=pgtrigger.Q(old__position__isnull=False),
            ),
        ]


class AuditHead(models.Model):
    """One row: the end of the chain, and the lock on it."""

    position = models.BigIntegerField()
    digest = models.CharField()

    class Meta:
        triggers = [pgtrigger.Protect(name="kept", operation=pgtrigger.Delete)]
