import json
from decimal import Decimal

from django.db import migrations

import settlement.db


def set_credit_apart(apps, schema_editor):
    """Release 0.1.0 counted credit as available. Balances are never edited, so each one affected gets a new row."""
    balances = apps.get_model("mirror", "Balance").objects
    standing = balances.order_by("account_id", "wallet", "asset", "-id").distinct("account_id", "wallet", "asset")
    for row in list(standing):
        row.credit, row.credit_used = _credit_in_reply(row)
        # The reply of an upload is not in the database. Cash can at least be no more than the balance.
        cash = min(row.available - row.credit, row.balance)
        if cash != row.available or row.credit_used:
            row.pk, row.available = None, cash
            row.save(force_insert=True)


def _credit_in_reply(row):
    try:
        figures = json.loads(bytes(row.evidence.body), parse_float=Decimal)["result"][row.raw_asset]
        return Decimal(figures.get("credit") or 0), Decimal(figures.get("credit_used") or 0)
    except (ValueError, LookupError):  # an upload, or an emptied asset that the reply leaves out
        return Decimal(0), Decimal(0)


class Migration(migrations.Migration):
    dependencies = [
        ("mirror", "0007_kraken_outranks_files"),
    ]

    operations = [
        migrations.AddField(
            model_name="balance",
            name="credit",
            field=settlement.db.AmountField(db_default=0),
        ),
        migrations.AddField(
            model_name="balance",
            name="credit_used",
            field=settlement.db.AmountField(db_default=0),
        ),
        migrations.RunPython(set_credit_apart, migrations.RunPython.noop),
    ]
