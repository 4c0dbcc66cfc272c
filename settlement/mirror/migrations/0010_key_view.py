from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("mirror", "0009_set_aside"),
    ]

    operations = [
        migrations.AddField(
            model_name="feed",
            name="visible_from",
            field=models.DateTimeField(null=True),
        ),
        migrations.AddField(
            model_name="feed",
            name="visible_until",
            field=models.DateTimeField(null=True),
        ),
    ]
