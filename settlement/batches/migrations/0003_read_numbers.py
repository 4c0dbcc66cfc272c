from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("batches", "0002_controls"),
    ]

    operations = [
        migrations.AddField(
            model_name="batch",
            name="read_number",
            field=models.BigIntegerField(db_default=0),
        ),
        migrations.AddField(
            model_name="leg",
            name="changed_number",
            field=models.BigIntegerField(db_default=0),
        ),
    ]
