from django.db import models

from accounts.models import User


class StoredAnswer(models.Model):
    """The first answer to an Idempotency-Key.

    Bodies and answers can hold secrets, so neither is kept in clear.
    """

    user = models.ForeignKey(User, models.CASCADE, related_name="+", db_index=False)
    key_digest = models.CharField()
    fingerprint = models.CharField()  # a keyed digest of the route and the body
    # the caller's at the time; no lower one gets the answer
    role = models.CharField(blank=True, db_default="")
    status = models.IntegerField()
    sealed = models.TextField()
    expires_at = models.DateTimeField(db_index=True)

    class Meta:
        constraints = [
            models.UniqueConstraint(fields=["user", "key_digest"], name="one_answer_per_key"),
        ]
