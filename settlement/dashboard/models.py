from django.db import models

from accounts.models import Account
from settlement.instructions.models import Instruction


class SentForm(models.Model):
    """A form's one-time token, once it is spent."""

    account = models.ForeignKey(Account, models.PROTECT, related_name="+", db_index=False)
    token = models.UUIDField()
    # the first that it made
    instruction = models.ForeignKey(Instruction, models.PROTECT, null=True, related_name="+")

    class Meta:
        constraints = [
            models.UniqueConstraint(fields=["account", "token"], name="a_form_is_sent_once"),
        ]
