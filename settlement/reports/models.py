from django.db import models

from accounts.models import Account


class AccountCode(models.Model):
    """The firm's own code for one role in the journal."""

    class Role(models.TextChoices):
        TRADING = "trading"
        SETTLEMENT = "settlement"  # what Kraken owes the firm, or the firm owes Kraken
        WALLET = "wallet"
        FEES = "fees"
        FEES_PAYABLE = "fees_payable"  # where fees are not netted into batches
        ROUNDING = "rounding"
        DIFFERENCES = "differences"

    account = models.ForeignKey(Account, models.PROTECT, related_name="account_codes")
    role = models.CharField(choices=Role)
    asset = models.CharField(blank=True)  # empty for every asset that has no code of its own
    code = models.CharField()

    class Meta:
        constraints = [
            models.UniqueConstraint(fields=["account", "role", "asset"], name="one_code_per_role"),
        ]
