from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("batches", "0004_deadlines"),
    ]

    operations = [
        migrations.AddField(
            model_name="transfer",
            name="inferred",
            field=models.BooleanField(db_default=False, default=False),
        ),
    ]
