from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("accounts", "0005_key_identity"),
    ]

    operations = [
        migrations.AddField(
            model_name="knownkey",
            name="verified",
            field=models.BooleanField(db_default=False, default=False),
        ),
    ]
