import django.contrib.postgres.fields
import pgtrigger.compiler
import pgtrigger.migrations
from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("instructions", "0002_holds_and_slot_endings"),
    ]

    operations = [
        pgtrigger.migrations.RemoveTrigger(
            model_name="instruction",
            name="request_is_fixed",
        ),
        migrations.AddField(
            model_name="approval",
            name="hands",
            field=django.contrib.postgres.fields.ArrayField(
                base_field=models.IntegerField(), db_default=[], default=list, size=None
            ),
        ),
        migrations.AddField(
            model_name="approval",
            name="warnings",
            field=models.JSONField(db_default=[], default=list),
        ),
        migrations.AddField(
            model_name="instruction",
            name="first_read_at_kraken",
            field=models.DateTimeField(null=True),
        ),
        migrations.AddField(
            model_name="instruction",
            name="overridden",
            field=models.JSONField(db_default=[], default=list),
        ),
        migrations.AddField(
            model_name="instruction",
            name="requester_hands",
            field=django.contrib.postgres.fields.ArrayField(
                base_field=models.IntegerField(), db_default=[], default=list, size=None
            ),
        ),
        migrations.AddField(
            model_name="instruction",
            name="warnings",
            field=models.JSONField(db_default=[], default=list),
        ),
        pgtrigger.migrations.AddTrigger(
            model_name="instruction",
            trigger=pgtrigger.compiler.Trigger(
                name="request_is_fixed",
                sql=pgtrigger.compiler.UpsertTriggerSql(
                    condition='WHEN (OLD."account_id" IS DISTINCT FROM (NEW."account_id") OR OLD."kind" IS DISTINCT FROM (NEW."kind") OR OLD."subject" IS DISTINCT FROM (NEW."subject") OR OLD."leg_id" IS DISTINCT FROM (NEW."leg_id") OR OLD."figures" IS DISTINCT FROM (NEW."figures") OR OLD."override_reason" IS DISTINCT FROM (NEW."override_reason") OR OLD."approvals_needed" IS DISTINCT FROM (NEW."approvals_needed") OR OLD."authority_id" IS DISTINCT FROM (NEW."authority_id") OR OLD."requested_by_id" IS DISTINCT FROM (NEW."requested_by_id") OR OLD."requester_hands" IS DISTINCT FROM (NEW."requester_hands") OR OLD."overridden" IS DISTINCT FROM (NEW."overridden") OR OLD."warnings" IS DISTINCT FROM (NEW."warnings"))',
                    func="RAISE EXCEPTION 'pgtrigger: Cannot update rows from % table', TG_TABLE_NAME;",
                    hash="ca01b011390967f0c140949e5ef6cb036f71a8c8",
                    operation="UPDATE",
                    pgid="pgtrigger_request_is_fixed_af985",
                    table="instructions_instruction",
                    when="BEFORE",
                ),
            ),
        ),
    ]
