import django.contrib.postgres.fields
import pgtrigger.compiler
import pgtrigger.migrations
from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("instructions", "0003_doubts"),
    ]

    operations = [
        pgtrigger.migrations.RemoveTrigger(
            model_name="controls",
            name="version_is_fixed",
        ),
        migrations.AddField(
            model_name="controls",
            name="proposer_hands",
            field=django.contrib.postgres.fields.ArrayField(
                base_field=models.BigIntegerField(), db_default=[], default=list, size=None
            ),
        ),
        pgtrigger.migrations.AddTrigger(
            model_name="controls",
            trigger=pgtrigger.compiler.Trigger(
                name="version_is_fixed",
                sql=pgtrigger.compiler.UpsertTriggerSql(
                    condition='WHEN (OLD."id" IS DISTINCT FROM (NEW."id") OR OLD."account_id" IS DISTINCT FROM (NEW."account_id") OR OLD."policy" IS DISTINCT FROM (NEW."policy") OR OLD."terms" IS DISTINCT FROM (NEW."terms") OR OLD."loosens" IS DISTINCT FROM (NEW."loosens") OR OLD."proposed_by_id" IS DISTINCT FROM (NEW."proposed_by_id") OR OLD."proposer_hands" IS DISTINCT FROM (NEW."proposer_hands") OR OLD."proposed_at" IS DISTINCT FROM (NEW."proposed_at"))',
                    func="RAISE EXCEPTION 'pgtrigger: Cannot update rows from % table', TG_TABLE_NAME;",
                    hash="e45d34c9bb039cf06e76b29a77e781052b61f00e",
                    operation="UPDATE",
                    pgid="pgtrigger_version_is_fixed_33824",
                    table="instructions_controls",
                    when="BEFORE",
                ),
            ),
        ),
    ]
