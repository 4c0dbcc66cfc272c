from django.db import migrations

# A book break that 0.1.0 stored learns its row and its trades. A mismatch's key gains the trade or the order.
INVOLVED = """
UPDATE reconcile_break held SET
    key = CASE kind WHEN 'book_mismatch' THEN concat_ws(':', kind, subject, refs[2], asset) ELSE key END,
    involves = ARRAY(
        SELECT subject
        UNION SELECT 'trade:' || trade_id FROM mirror_trade
        WHERE account_id = held.account_id AND trade_id = ANY(held.refs) AND held.kind <> 'missing_in_books'
        UNION SELECT 'trade:' || trade_id FROM mirror_trade
        WHERE account_id = held.account_id AND order_id = held.refs[2] AND order_id <> '' AND held.kind = 'book_mismatch'
        UNION SELECT key FROM imports_bookrow
        WHERE account_id = held.account_id AND current AND trade_id <> '' AND trade_id = held.refs[1]
            AND held.kind = 'book_duplicate'
    )
WHERE found_by = 'books' AND involves = '{}';
UPDATE reconcile_break SET involves = ARRAY['ledger:' || subject] WHERE kind IN ('ledger_missing', 'ledger_mismatch')
"""
# 0.1.0 let one person close any conflict that had no `difference`, whatever its figures were.
REOPENED = """
WITH reopened AS (
    UPDATE reconcile_break held SET status = 'open', reason = '', closed_at = NULL, stale = true
    WHERE status = 'resolved' AND reason = 'record_only' AND kind = 'record_conflict' AND present AND EXISTS (
        SELECT FROM mirror_recordconflict WHERE account_id = held.account_id AND record_id = held.subject
        AND kept - 'trade_ids' - 'refid' <> offered - 'trade_ids' - 'refid'
    ) RETURNING id
) INSERT INTO reconcile_breaknote (about_id, at, actor, action, text)
SELECT id, now(), '', 'reopened', 'The records differ in money, so closing this break takes a write-off.' FROM reopened
"""


class Migration(migrations.Migration):
    dependencies = [("reconcile", "0004_comparison"), ("imports", "0005_book_changes")]

    operations = [
        migrations.RunSQL(INVOLVED, migrations.RunSQL.noop),
        migrations.RunSQL(REOPENED, migrations.RunSQL.noop),
    ]
