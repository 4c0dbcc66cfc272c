import django.contrib.postgres.fields
import django.db.models.deletion
from django.db import migrations, models


def end_pauses_for_lockouts(apps, schema_editor):
    """0.1.0 paused an account for a lockout, which ends by itself."""
    accounts = apps.get_model("accounts", "Account").objects
    accounts.filter(paused_reason__icontains="Temporary lockout").update(paused_reason="")


class Migration(migrations.Migration):
    dependencies = [
        ("accounts", "0004_credential_setters"),
    ]

    operations = [
        migrations.CreateModel(
            name="KnownKey",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                (
                    "purpose",
                    models.CharField(
                        choices=[
                            ("rest", "Rest"),
                            ("prime_ws", "Prime Ws"),
                            ("futures", "Futures"),
                            ("transfer", "Transfer"),
                        ]
                    ),
                ),
                ("fingerprint", models.CharField()),
            ],
        ),
        migrations.CreateModel(
            name="Lockout",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("until", models.DateTimeField()),
                ("recurrence", models.IntegerField()),
                ("trial_until", models.DateTimeField(null=True)),
                ("ended_at", models.DateTimeField(db_index=True, null=True)),
            ],
        ),
        migrations.AddField(
            model_name="account",
            name="kraken_id",
            field=models.CharField(blank=True, db_default="", default=""),
        ),
        migrations.AddField(
            model_name="account",
            name="last_check",
            field=models.JSONField(blank=True, null=True),
        ),
        migrations.AddField(
            model_name="account",
            name="unproven_key_setters",
            field=django.contrib.postgres.fields.ArrayField(
                base_field=models.IntegerField(), blank=True, db_default=[], default=list, size=None
            ),
        ),
        migrations.AddField(
            model_name="credential",
            name="fingerprint",
            field=models.CharField(blank=True, db_default="", default=""),
        ),
        migrations.AddField(
            model_name="credential",
            name="identity",
            field=models.CharField(
                choices=[
                    ("unverified", "Unverified"),
                    ("verified", "Verified"),
                    ("compared", "Compared"),
                    ("foreign", "Foreign"),
                ],
                db_default="unverified",
                default="unverified",
            ),
        ),
        migrations.AddField(
            model_name="credential",
            name="problem",
            field=models.TextField(blank=True, db_default="", default=""),
        ),
        migrations.AddField(
            model_name="credential",
            name="revision",
            field=models.IntegerField(db_default=0, default=0),
        ),
        migrations.AddField(
            model_name="credential",
            name="stored_by",
            field=django.contrib.postgres.fields.ArrayField(
                base_field=models.IntegerField(), db_default=[], default=list, size=None
            ),
        ),
        migrations.AddConstraint(
            model_name="account",
            constraint=models.UniqueConstraint(
                condition=models.Q(("kraken_id", ""), _negated=True),
                fields=("kraken_id",),
                name="one_account_per_kraken_id",
            ),
        ),
        migrations.AddField(
            model_name="knownkey",
            name="account",
            field=models.ForeignKey(
                on_delete=django.db.models.deletion.PROTECT, related_name="known_keys", to="accounts.account"
            ),
        ),
        migrations.AddConstraint(
            model_name="knownkey",
            constraint=models.UniqueConstraint(fields=("fingerprint", "account", "purpose"), name="one_known_key"),
        ),
        migrations.RunPython(end_pauses_for_lockouts, migrations.RunPython.noop),
    ]
