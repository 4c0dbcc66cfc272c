from django.core.serializers.json import DjangoJSONEncoder
from django.db import models
from django.utils import timezone

from accounts.models import Account


class Event(models.Model):
    account = models.ForeignKey(Account, models.PROTECT, related_name="events")
    type = models.CharField()
    subject = models.CharField(db_index=True)
    summary = models.TextField()
    data = models.JSONField(encoder=DjangoJSONEncoder)
    at = models.DateTimeField(default=timezone.now)
    once = models.CharField(null=True)

    class Meta:
        constraints = [models.UniqueConstraint(fields=["account", "type", "once"], name="one_event_per_occasion")]
