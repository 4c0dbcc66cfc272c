import django.contrib.postgres.fields
import django.db.models.deletion
from django.conf import settings
from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("accounts", "0004_credential_setters"),
        ("mirror", "0006_from_file"),
        ("reconcile", "0003_write_off_index"),
        migrations.swappable_dependency(settings.AUTH_USER_MODEL),
    ]

    operations = [
        migrations.AddField(
            model_name="break",
            name="agreed_in",
            field=models.ForeignKey(
                db_constraint=False,
                db_index=False,
                null=True,
                on_delete=django.db.models.deletion.DO_NOTHING,
                related_name="+",
                to="mirror.evidence",
            ),
        ),
        migrations.AddField(
            model_name="break",
            name="book_change",
            field=models.BigIntegerField(db_default=0),
        ),
        migrations.AddField(
            model_name="break",
            name="evidence_removed_by",
            field=models.CharField(blank=True, db_default=""),
        ),
        migrations.AddField(
            model_name="break",
            name="involves",
            field=django.contrib.postgres.fields.ArrayField(base_field=models.CharField(), db_default=[], size=None),
        ),
        migrations.AddField(
            model_name="break",
            name="not_compared",
            field=models.TextField(blank=True, db_default=""),
        ),
        migrations.AddField(
            model_name="break",
            name="not_compared_since",
            field=models.DateTimeField(null=True),
        ),
        migrations.AddField(
            model_name="break",
            name="removal_hands",
            field=django.contrib.postgres.fields.ArrayField(
                base_field=models.BigIntegerField(), db_default=[], size=None
            ),
        ),
        migrations.AddField(
            model_name="break",
            name="write_off_hands",
            field=django.contrib.postgres.fields.ArrayField(
                base_field=models.BigIntegerField(), db_default=[], size=None
            ),
        ),
        migrations.AlterField(
            model_name="break",
            name="reason",
            field=models.CharField(
                blank=True,
                choices=[
                    ("data_agrees", "The data now agrees"),
                    ("replaced", "Another break now holds the difference"),
                    ("timing", "The missing record is on its way"),
                    ("correction_pending", "A correction is on its way"),
                    ("record_only", "A record is wrong, and no money is"),
                ],
                db_default="",
            ),
        ),
        migrations.AddIndex(
            model_name="break",
            index=models.Index(
                condition=models.Q(("not_compared", ""), _negated=True), fields=["account"], name="break_not_compared"
            ),
        ),
        migrations.AddIndex(
            model_name="break",
            index=models.Index(condition=models.Q(("reason", "replaced")), fields=["account"], name="break_replaced"),
        ),
        migrations.AddIndex(
            model_name="break",
            index=models.Index(
                condition=models.Q(("agreed_in__isnull", False)), fields=["agreed_in"], name="break_agreed_in"
            ),
        ),
    ]
