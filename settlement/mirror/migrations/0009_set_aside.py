import pgtrigger.compiler
import pgtrigger.migrations
from django.db import migrations, models

# The next run decides which of the records that were uploaded earlier are set aside.
REVIEW_UPLOADS = """
    INSERT INTO mirror_change (account_id, topic, key)
    SELECT DISTINCT account_id, 'everything', '' FROM mirror_coverage WHERE source <> 'books';
    SET CONSTRAINTS ALL IMMEDIATE;
"""


class Migration(migrations.Migration):
    dependencies = [
        ("accounts", "0005_key_identity"),
        ("mirror", "0008_balance_credit"),
    ]

    operations = [
        pgtrigger.migrations.RemoveTrigger(
            model_name="ledgerentry",
            name="only_outranked",
        ),
        migrations.AddField(
            model_name="ledgerentry",
            name="set_aside",
            field=models.BooleanField(db_default=False),
        ),
        migrations.AddField(
            model_name="trade",
            name="set_aside",
            field=models.BooleanField(db_default=False),
        ),
        migrations.AddIndex(
            model_name="trade",
            index=models.Index(condition=models.Q(("set_aside", True)), fields=["account"], name="trade_set_aside"),
        ),
        pgtrigger.migrations.AddTrigger(
            model_name="ledgerentry",
            trigger=pgtrigger.compiler.Trigger(
                name="only_outranked",
                sql=pgtrigger.compiler.UpsertTriggerSql(
                    condition="WHEN (NOT OLD.from_file OR NEW.from_file AND to_jsonb(NEW) - 'set_aside' <> to_jsonb(OLD) - 'set_aside')",
                    func="RAISE EXCEPTION 'pgtrigger: Cannot update rows from % table', TG_TABLE_NAME;",
                    hash="eafe16065240e7a9d278899c680866213a477337",
                    operation="UPDATE",
                    pgid="pgtrigger_only_outranked_5f2ac",
                    table="mirror_ledgerentry",
                    when="BEFORE",
                ),
            ),
        ),
        migrations.RunSQL(REVIEW_UPLOADS, migrations.RunSQL.noop),
    ]
