from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("accounts", "0003_access"),
        ("mirror", "0004_list_filters"),
    ]

    operations = [
        migrations.RunSQL("CREATE SEQUENCE mirror_read_number", "DROP SEQUENCE mirror_read_number"),
        migrations.RemoveIndex(
            model_name="balance",
            name="balance_latest",
        ),
        migrations.AddField(
            model_name="feed",
            name="read_number",
            field=models.BigIntegerField(db_default=0),
        ),
        migrations.AddIndex(
            model_name="balance",
            index=models.Index(fields=["account", "wallet", "asset", "-id"], name="balance_newest"),
        ),
    ]
