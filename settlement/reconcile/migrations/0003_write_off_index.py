from django.conf import settings
from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("accounts", "0003_access"),
        ("reconcile", "0002_workflow"),
        migrations.swappable_dependency(settings.AUTH_USER_MODEL),
    ]

    operations = [
        migrations.AddIndex(
            model_name="break",
            index=models.Index(
                condition=models.Q(("status", "open"), ("write_off_requested_by__isnull", False)),
                fields=["account"],
                name="break_write_off",
            ),
        ),
    ]
