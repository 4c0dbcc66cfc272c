import django.db.models.manager
from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("events", "0003_service_events"),
    ]

    operations = [
        migrations.AlterModelManagers(
            name="destination",
            managers=[
                ("with_former", django.db.models.manager.Manager()),
            ],
        ),
        migrations.AddField(
            model_name="destination",
            name="is_former",
            field=models.BooleanField(db_default=False, default=False),
        ),
    ]
