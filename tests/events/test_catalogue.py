import ast
import re
from pathlib import Path

from settlement.events.catalogue import TOPIC_OF, TOPICS, TYPES

ROOT = Path(__file__).resolve().parents[2]


def test_the_docs_list_every_type_and_topic():
    text = (ROOT / "docs/events.md").read_text()
    table = text.partition("## Event types")[2]
    documented = {
        name
        for cell in re.findall(r"^\| (.*?) \|", table, re.M)
        for name in re.findall("`(.*?)`", cell)
    }

    assert documented == {type for type in TYPES if not type.startswith("breaks.")}
    assert [topic for topic in TOPICS if f"`{topic}`" not in text] == []
    assert set(TOPIC_OF) <= set(TYPES)


def test_every_type_written_out_in_a_call_to_emit_is_in_the_catalogue():
    emitted = {
        node.args[1].value
        for path in (ROOT / "settlement").rglob("*.py")
        if "emit(" in (source := path.read_text())
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Call)
        and ast.unparse(node.func) == "emit"
        and isinstance(node.args[1], ast.Constant)
    }

    assert "account.paused" in emitted
    assert emitted - set(TYPES) == set()
