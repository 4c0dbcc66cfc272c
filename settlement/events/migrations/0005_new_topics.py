"""A channel that lists its topics could not have chosen the new ones, and must not miss them for that reason."""

from typing import Any

from django.db import migrations


def add_new_topics(apps: Any, schema_editor: Any) -> None:
    channels = apps.get_model("events", "Destination")._base_manager.exclude(kind="webhook").exclude(wanted=[])
    for channel in channels:
        new = ["payment_at_risk", "security_change"]
        if "approval_needed" in channel.wanted:  # leg.waiting has moved out of that topic
            new.append("ready_to_request")
        channel.wanted = list(dict.fromkeys([*channel.wanted, *new]))
        channel.save(update_fields=["wanted"])


class Migration(migrations.Migration):
    dependencies = [("events", "0004_former_destinations")]

    operations = [migrations.RunPython(add_new_topics, migrations.RunPython.noop)]
