import django.contrib.postgres.fields
import django.db.models.deletion
import pgtrigger.compiler
import pgtrigger.migrations
from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("accounts", "0004_credential_setters"),
        ("imports", "0004_orders"),
        ("mirror", "0006_from_file"),
    ]

    operations = [
        migrations.AddField(
            model_name="upload",
            name="hands",
            field=django.contrib.postgres.fields.ArrayField(
                base_field=models.BigIntegerField(), db_default=[], default=list, size=None
            ),
        ),
        migrations.CreateModel(
            name="BookChange",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                (
                    "action",
                    models.CharField(
                        choices=[("imported", "Imported"), ("withdrawn", "Withdrawn"), ("by_hand", "By Hand")]
                    ),
                ),
                ("actor", models.CharField(blank=True)),
                ("hands", django.contrib.postgres.fields.ArrayField(base_field=models.BigIntegerField(), size=None)),
                ("text", models.TextField()),
                ("row_key", models.CharField(blank=True, db_collation="C")),
                ("runs", models.JSONField(default=list)),
                ("period_start", models.DateTimeField(null=True)),
                ("period_end", models.DateTimeField(null=True)),
                (
                    "account",
                    models.ForeignKey(
                        db_index=False,
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="book_changes",
                        to="accounts.account",
                    ),
                ),
                (
                    "evidence",
                    models.ForeignKey(
                        null=True, on_delete=django.db.models.deletion.PROTECT, related_name="+", to="mirror.evidence"
                    ),
                ),
            ],
            options={
                "indexes": [models.Index(fields=["account", "-id"], name="book_change_latest")],
            },
        ),
        pgtrigger.migrations.AddTrigger(
            model_name="bookchange",
            trigger=pgtrigger.compiler.Trigger(
                name="append_only",
                sql=pgtrigger.compiler.UpsertTriggerSql(
                    func="RAISE EXCEPTION 'pgtrigger: Cannot update or delete rows from % table', TG_TABLE_NAME;",
                    hash="b910ba708b803b9153d040e7c9c19e22e12358a6",
                    operation="UPDATE OR DELETE",
                    pgid="pgtrigger_append_only_61f2f",
                    table="imports_bookchange",
                    when="BEFORE",
                ),
            ),
        ),
    ]
