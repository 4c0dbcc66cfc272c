import django.db.models.deletion
from django.db import migrations, models
from django.utils import timezone

# A slot whose window has passed is history, and must not be announced as missed now.
END_PAST_SLOTS = """
    UPDATE instructions_slot slot SET ending = coalesce((
        SELECT CASE WHEN state = 'succeeded' THEN 'batch' WHEN code = 'no_trades' THEN 'no_trades' END
        FROM instructions_instruction WHERE id = slot.instruction_id
    ), 'lapsed')
    FROM batches_schedule schedule
    WHERE schedule.id = slot.schedule_id AND slot.state <> 'waiting'
        AND slot.at + schedule.catch_up_minutes * interval '1 minute' <= %s
"""


def end_past_slots(apps, schema_editor):
    schema_editor.execute(END_PAST_SLOTS, [timezone.now()])


class Migration(migrations.Migration):
    dependencies = [
        ("batches", "0004_deadlines"),
        ("instructions", "0001_initial"),
    ]

    operations = [
        migrations.AddField(
            model_name="slot",
            name="attempts",
            field=models.IntegerField(db_default=0),
        ),
        migrations.AddField(
            model_name="slot",
            name="ending",
            field=models.CharField(
                blank=True,
                choices=[("batch", "Batch"), ("no_trades", "No Trades"), ("lapsed", "Lapsed"), ("stopped", "Stopped")],
                db_default="",
            ),
        ),
        migrations.CreateModel(
            name="Hold",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("code", models.CharField()),
                ("since", models.DateTimeField()),
                (
                    "leg",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.PROTECT, related_name="holds", to="batches.leg"
                    ),
                ),
            ],
            options={
                "constraints": [models.UniqueConstraint(fields=("leg", "code"), name="one_hold_per_cause")],
            },
        ),
        migrations.RunPython(end_past_slots, migrations.RunPython.noop),
    ]
