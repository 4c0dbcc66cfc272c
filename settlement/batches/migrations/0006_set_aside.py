from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("batches", "0005_doubts"),
    ]

    operations = [
        migrations.AddField(
            model_name="batch",
            name="set_aside",
            field=models.BooleanField(db_default=False, default=False),
        ),
        migrations.AddField(
            model_name="batchtrade",
            name="set_aside",
            field=models.BooleanField(db_default=False),
        ),
    ]
