import django.core.validators
from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("batches", "0003_read_numbers"),
    ]

    operations = [
        migrations.AddField(
            model_name="batch",
            name="kept_minutes",
            field=models.JSONField(null=True),
        ),
        migrations.AddField(
            model_name="batch",
            name="missing_reads",
            field=models.IntegerField(db_default=0),
        ),
        migrations.AddField(
            model_name="batch",
            name="missing_since",
            field=models.DateTimeField(null=True),
        ),
        migrations.AddField(
            model_name="batch",
            name="refusal",
            field=models.TextField(blank=True, db_default=""),
        ),
        migrations.AddField(
            model_name="batch",
            name="withdrawn_at",
            field=models.DateTimeField(null=True),
        ),
        migrations.AddField(
            model_name="schedule",
            name="warn_before_minutes",
            field=models.PositiveIntegerField(
                db_default=30,
                default=30,
                validators=[
                    django.core.validators.MinValueValidator(1),
                    django.core.validators.MaxValueValidator(10080),
                ],
            ),
        ),
    ]
