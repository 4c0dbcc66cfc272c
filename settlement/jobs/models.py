from django.db import models

from accounts.models import Account


class Job(models.Model):
    """One kind of recurring work, for one account or for the whole service."""

    kind = models.CharField()
    account = models.ForeignKey(Account, models.PROTECT, null=True, related_name="jobs")
    due_at = models.DateTimeField(db_index=True)
    wakes = models.BigIntegerField(default=0)  # tells a run that more work arrived while it ran
    sent_at = models.DateTimeField(null=True)  # when a message last went to the workers
    started_at = models.DateTimeField(null=True)
    succeeded_at = models.DateTimeField(null=True)
    failures = models.IntegerField(default=0)
    error = models.TextField(blank=True)

    class Meta:
        constraints = [
            models.UniqueConstraint(
                fields=["kind", "account"],
                nulls_distinct=False,
                name="one_job_per_kind",
            ),
        ]


class Heartbeat(models.Model):
    """When beat, or a worker of one queue, last showed life on one host."""

    part = models.CharField()  # "beat", or a queue
    host = models.CharField()
    at = models.DateTimeField()

    class Meta:
        constraints = [
            models.UniqueConstraint(
                fields=["part", "host"],
                name="one_heartbeat_per_part_and_host",
            ),
        ]
