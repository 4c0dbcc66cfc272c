import pgtrigger.compiler
import pgtrigger.migrations
from django.db import migrations, models

MARK_UPLOADED = """
    ALTER TABLE mirror_recordconflict DISABLE TRIGGER USER;
    UPDATE mirror_recordconflict SET from_file = true
    WHERE evidence_id IN (SELECT id FROM mirror_evidence WHERE length(body) = 0);
    ALTER TABLE mirror_recordconflict ENABLE TRIGGER USER;

    UPDATE mirror_chain chain SET (from_file, shown_decimals) = (
        SELECT count(*) = 0, coalesce(max(greatest(scale(amount), scale(fee), scale(balance))), chain.shown_decimals)
        FROM mirror_ledgerentry
        WHERE (account_id, asset, wallet) = (chain.account_id, chain.asset, chain.wallet) AND NOT from_file
    ) WHERE account_id IN (SELECT account_id FROM mirror_coverage WHERE source = 'ledger');
"""
# A file's revision of a trade that Kraken has sent stops counting, and is kept as a conflict.
OUTRANK_TRADES = """
    WITH outranked AS (
        DELETE FROM mirror_trade trade WHERE from_file AND EXISTS (
            SELECT FROM mirror_trade WHERE account_id = trade.account_id AND trade_id = trade.trade_id AND NOT from_file
        ) RETURNING *
    ) INSERT INTO mirror_recordconflict (account_id, evidence_id, from_file, record_id, kept, offered, digest, seen_at)
    SELECT account_id, evidence_id, true, trade_id, '{}', offered, md5(offered::text),
        (SELECT received_at FROM mirror_evidence WHERE id = evidence_id)
    FROM outranked, jsonb_build_object(
        'quantity', quantity::text, 'price', price::text, 'amount', amount::text, 'fee', fee::text, 'side', side,
        'market', market, 'fee_asset', fee_asset, 'status', status, 'executed_at', executed_at::text,
        'symbol', symbol, 'base', base, 'quote', quote, 'revision', revision::text, 'version', version::text,
        'revised_at', revised_at::text
    ) offered ON CONFLICT DO NOTHING;

    UPDATE mirror_trade trade SET superseded = false
    WHERE (account_id, trade_id) IN (SELECT account_id, record_id COLLATE "C" FROM mirror_recordconflict WHERE from_file)
    AND superseded AND version = (
        SELECT max(version) FROM mirror_trade WHERE account_id = trade.account_id AND trade_id = trade.trade_id
    );
"""
# Where a file came first, Kraken's own row was not stored. Reading that time again brings it in.
READ_AGAIN = """
    UPDATE mirror_feed feed SET reread_from = least(reread_from, greatest(first - interval '1 minute', complete_from))
    FROM (
        SELECT account_id, source || '_trades', min(executed_at) FROM mirror_trade WHERE from_file GROUP BY 1, 2
        UNION ALL SELECT account_id, 'ledger', min(time) FROM mirror_ledgerentry WHERE from_file GROUP BY 1
    ) uploaded (account_id, source, first)
    WHERE (feed.account_id, feed.source) = (uploaded.account_id, uploaded.source);

    INSERT INTO mirror_change (account_id, topic, key)
    SELECT account_id, 'everything', '' FROM (
        SELECT account_id FROM mirror_coverage WHERE source <> 'books'
        UNION SELECT account_id FROM mirror_asset UNION SELECT account_id FROM mirror_pair
    ) uploaded WHERE account_id IS NOT NULL;

    SET CONSTRAINTS ALL IMMEDIATE;
"""


class Migration(migrations.Migration):
    dependencies = [
        ("mirror", "0006_from_file"),
    ]

    operations = [
        pgtrigger.migrations.RemoveTrigger(
            model_name="ledgerentry",
            name="append_only",
        ),
        pgtrigger.migrations.RemoveTrigger(
            model_name="trade",
            name="never_deleted",
        ),
        migrations.AddField(
            model_name="chain",
            name="from_file",
            field=models.BooleanField(db_default=False),
        ),
        migrations.AddField(
            model_name="recordconflict",
            name="from_file",
            field=models.BooleanField(db_default=False),
        ),
        pgtrigger.migrations.AddTrigger(
            model_name="ledgerentry",
            trigger=pgtrigger.compiler.Trigger(
                name="never_deleted",
                sql=pgtrigger.compiler.UpsertTriggerSql(
                    func="RAISE EXCEPTION 'pgtrigger: Cannot delete rows from % table', TG_TABLE_NAME;",
                    hash="2c7c461bf266af9eca64b273d8d458c4c01c3f01",
                    operation="DELETE",
                    pgid="pgtrigger_never_deleted_5519a",
                    table="mirror_ledgerentry",
                    when="BEFORE",
                ),
            ),
        ),
        pgtrigger.migrations.AddTrigger(
            model_name="ledgerentry",
            trigger=pgtrigger.compiler.Trigger(
                name="only_outranked",
                sql=pgtrigger.compiler.UpsertTriggerSql(
                    condition='WHEN (NOT OLD."from_file" OR NEW."from_file")',
                    func="RAISE EXCEPTION 'pgtrigger: Cannot update rows from % table', TG_TABLE_NAME;",
                    hash="02fe04f5f3012fd2bcdd9122d8693ce503c460c5",
                    operation="UPDATE",
                    pgid="pgtrigger_only_outranked_5f2ac",
                    table="mirror_ledgerentry",
                    when="BEFORE",
                ),
            ),
        ),
        pgtrigger.migrations.AddTrigger(
            model_name="trade",
            trigger=pgtrigger.compiler.Trigger(
                name="never_deleted",
                sql=pgtrigger.compiler.UpsertTriggerSql(
                    condition='WHEN (NOT OLD."from_file")',
                    func="RAISE EXCEPTION 'pgtrigger: Cannot delete rows from % table', TG_TABLE_NAME;",
                    hash="56a18af9d5c40a8d29f9a843dc257acb85c29391",
                    operation="DELETE",
                    pgid="pgtrigger_never_deleted_f19a2",
                    table="mirror_trade",
                    when="BEFORE",
                ),
            ),
        ),
        migrations.RunSQL(MARK_UPLOADED, migrations.RunSQL.noop),
        migrations.RunSQL(OUTRANK_TRADES, migrations.RunSQL.noop),
        migrations.RunSQL(READ_AGAIN, migrations.RunSQL.noop),
    ]
