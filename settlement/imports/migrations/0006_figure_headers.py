from typing import Any

from django.db import migrations

FIGURES = ("price", "amount", "fee", "fee_asset")


def restore_figure_headers(apps: Any, schema_editor: Any) -> None:
    """0.1.0 let one upload's `ignore` replace a remembered header for a figure, such as "Gebühr" for the fee."""
    for remembered in apps.get_model("imports", "RememberedOptions").objects.all():
        columns = remembered.options.get("columns", {})
        imports = apps.get_model("imports", "Upload").objects.filter(account=remembered.account_id, state="imported")
        for options in imports.order_by("-id").values_list("options", flat=True).iterator():
            for header, column in options.get("columns", {}).items():
                if column in FIGURES and columns.get(header) == "ignore" and column not in columns.values():
                    columns[header] = column
        remembered.save()


class Migration(migrations.Migration):
    dependencies = [("imports", "0005_book_changes")]

    operations = [migrations.RunPython(restore_figure_headers, migrations.RunPython.noop)]
