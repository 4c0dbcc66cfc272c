from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("api", "0001_initial"),
    ]

    operations = [
        migrations.AddField(
            model_name="storedanswer",
            name="role",
            field=models.CharField(blank=True, db_default=""),
        ),
    ]
