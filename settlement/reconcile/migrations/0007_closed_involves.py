from django.contrib.postgres.indexes import GinIndex
from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [("reconcile", "0006_successions")]

    operations = [
        migrations.AddIndex(
            model_name="break",
            index=GinIndex(
                condition=models.Q(("found_by", "books"), ("present", False)),
                fastupdate=False,
                fields=["involves"],
                name="break_closed_involves",
            ),
        ),
        # Closed breaks are now watched by what they involve, which for an unbooked trade is its subject.
        migrations.RunSQL(
            "UPDATE reconcile_break SET involves = ARRAY[subject] WHERE kind = 'missing_in_books' AND involves = '{}'",
            migrations.RunSQL.noop,
        ),
    ]
