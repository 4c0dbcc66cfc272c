from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("imports", "0006_figure_headers"),
    ]

    operations = [
        migrations.AddField(
            model_name="rememberedoptions",
            name="hands",
            field=models.JSONField(db_default={}, default=dict),
        ),
    ]
