import pgtrigger.compiler
import pgtrigger.migrations
from django.db import migrations, models

# Evidence has no body only where it stands for an upload.
MARK_UPLOADED = """
    ALTER TABLE {table} DISABLE TRIGGER USER;
    UPDATE {table} SET from_file = true WHERE evidence_id IN (SELECT id FROM mirror_evidence WHERE length(body) = 0);
    ALTER TABLE {table} ENABLE TRIGGER USER;
"""


class Migration(migrations.Migration):
    dependencies = [
        ("accounts", "0003_access"),
        ("mirror", "0005_read_numbers"),
    ]

    operations = [
        pgtrigger.migrations.RemoveTrigger(
            model_name="trade",
            name="only_superseded",
        ),
        migrations.AddField(
            model_name="ledgerentry",
            name="from_file",
            field=models.BooleanField(db_default=False),
        ),
        migrations.AddField(
            model_name="trade",
            name="from_file",
            field=models.BooleanField(db_default=False),
        ),
        migrations.RunSQL(MARK_UPLOADED.format(table="mirror_ledgerentry"), migrations.RunSQL.noop),
        migrations.RunSQL(MARK_UPLOADED.format(table="mirror_trade"), migrations.RunSQL.noop),
        migrations.AddIndex(
            model_name="ledgerentry",
            index=models.Index(
                condition=models.Q(("from_file", True)), fields=["account", "time"], name="entry_from_file"
            ),
        ),
        migrations.AddIndex(
            model_name="trade",
            index=models.Index(
                condition=models.Q(("from_file", True)), fields=["account", "executed_at"], name="trade_from_file"
            ),
        ),
        pgtrigger.migrations.AddTrigger(
            model_name="trade",
            trigger=pgtrigger.compiler.Trigger(
                name="only_superseded",
                sql=pgtrigger.compiler.UpsertTriggerSql(
                    condition='WHEN (OLD."id" IS DISTINCT FROM (NEW."id") OR OLD."account_id" IS DISTINCT FROM (NEW."account_id") OR OLD."evidence_id" IS DISTINCT FROM (NEW."evidence_id") OR OLD."source" IS DISTINCT FROM (NEW."source") OR OLD."trade_id" IS DISTINCT FROM (NEW."trade_id") OR OLD."revision" IS DISTINCT FROM (NEW."revision") OR OLD."version" IS DISTINCT FROM (NEW."version") OR OLD."from_file" IS DISTINCT FROM (NEW."from_file") OR OLD."status" IS DISTINCT FROM (NEW."status") OR OLD."order_id" IS DISTINCT FROM (NEW."order_id") OR OLD."symbol" IS DISTINCT FROM (NEW."symbol") OR OLD."market" IS DISTINCT FROM (NEW."market") OR OLD."base" IS DISTINCT FROM (NEW."base") OR OLD."quote" IS DISTINCT FROM (NEW."quote") OR OLD."asset_kind" IS DISTINCT FROM (NEW."asset_kind") OR OLD."side" IS DISTINCT FROM (NEW."side") OR OLD."quantity" IS DISTINCT FROM (NEW."quantity") OR OLD."price" IS DISTINCT FROM (NEW."price") OR OLD."amount" IS DISTINCT FROM (NEW."amount") OR OLD."fee" IS DISTINCT FROM (NEW."fee") OR OLD."fee_asset" IS DISTINCT FROM (NEW."fee_asset") OR OLD."margin" IS DISTINCT FROM (NEW."margin") OR OLD."quote_sized" IS DISTINCT FROM (NEW."quote_sized") OR OLD."executed_at" IS DISTINCT FROM (NEW."executed_at") OR OLD."revised_at" IS DISTINCT FROM (NEW."revised_at") OR OLD."extra" IS DISTINCT FROM (NEW."extra"))',
                    func="RAISE EXCEPTION 'pgtrigger: Cannot update rows from % table', TG_TABLE_NAME;",
                    hash="9313f337d706047f819f032e7e241d1c3a98b3be",
                    operation="UPDATE",
                    pgid="pgtrigger_only_superseded_d6cab",
                    table="mirror_trade",
                    when="BEFORE",
                ),
            ),
        ),
    ]
