from django.db import migrations, models

import settlement.db


class Migration(migrations.Migration):
    dependencies = [
        ("funding", "0001_initial"),
    ]

    operations = [
        migrations.AddField(
            model_name="quote",
            name="dearest",
            field=settlement.db.AmountField(null=True),
        ),
        migrations.AddField(
            model_name="quote",
            name="read_at",
            field=models.DateTimeField(null=True),
        ),
    ]
