"""Verifying a pack that the product once made, whole and tampered with.

The fixture is never made again.
"""

import io
import re
import subprocess
import sys
from zipfile import ZIP_DEFLATED, ZipFile

import pytest

from primerecon.commands.verify import run
from settlement.reports.pack.archive import CheckFailed, UnreadablePack
from settlement.reports.pack.verifier import verify
from tests.reports.support import (
    FIXTURE,
    members,
    with_every_hash_fixed,
    with_manifest_fixed,
    zipped,
)

ANY_NUMBER = rb"(?<![0-9A-Za-z])[0-9]+(?![0-9A-Za-z])"
MONEY = (
    rb'"(?:amount|quantity|price|fee|balance|our_net|tolerance|outstanding|leg_tolerance_units)"'
    rb': ?"-?[0-9.]+(?=")'
)
COUNTS = rb'"(?:trade_count|times_named|revision|decimals)": ?[0-9]+'


def alterations(pattern):
    """The pack with the last digit of one figure changed, for each figure in turn."""
    files = members()
    for name, body in files.items():
        for found in re.finditer(pattern, body) if name != "manifest.json" else ():
            at = found.end() - 1
            digit = b"%d" % ((int(body[at : at + 1]) + 1) % 10)
            yield (
                (name, body[max(at - 40, 0) : at + 1]),
                files | {name: body[:at] + digit + body[at + 1 :]},
            )


def passes(files):
    try:
        verify(zipped(files))
    except CheckFailed:
        return False
    return True


def command(capsys, pack, sha256=None):
    status = run(type("Arguments", (), {"pack": pack, "sha256": sha256}))
    return status, "".join(capsys.readouterr())


def test_a_version_1_pack_verifies_without_django_and_reports_its_break():
    script = (
        "import sys; from primerecon.cli import main; sys.modules['django'] = None;"
        " sys.exit(main())"
    )

    done = subprocess.run(
        [sys.executable, "-c", script, "verify", FIXTURE],
        capture_output=True,
        text=True,
    )

    assert (done.returncode, done.stderr) == (0, "")
    assert re.search(r"leg_mismatch \S+ USD -5\.0*\n", done.stdout)
    assert (
        "requested by operator, approved by approver; override: Agreed with the desk" in done.stdout
    )
    assert done.stdout.endswith("The pack verifies, and shows breaks.\n")


@pytest.mark.slow
@pytest.mark.parametrize(
    "cover_up",
    [dict, with_manifest_fixed],
    ids=["as it is", "manifest fixed"],
)
def test_every_altered_number_fails(cover_up):
    tried = [(where, passes(cover_up(files))) for where, files in alterations(ANY_NUMBER)]

    assert passes(cover_up(members())) and len(tried) > 500
    assert [where for where, passed in tried if passed] == []


def test_every_altered_amount_or_count_fails_even_with_every_hash_fixed():
    tried = [
        (where, passes(with_every_hash_fixed(files)))
        for where, files in alterations(MONEY + b"|" + COUNTS)
    ]

    assert passes(with_every_hash_fixed(members())) and len(tried) > 60
    assert [where for where, passed in tried if passed] == []


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("trades.jsonl", rb"\A.*\n", b"", "leaves out"),
        ("trades.jsonl", rb"\A.*\n", rb"\g<0>\g<0>", "twice"),
        ("trades.jsonl", rb'"buy"', b'"sell"', "differs from Kraken's reply"),
        ("trades.jsonl", rb',\{"revision":1.*\]', b"]", "USD trades net to"),
        ("ledger.jsonl", rb'.*"type":"transfer".*\n', b"", "Nothing in the pack comes from"),
        ("context.json", rb'"fees_netted": true', b'"fees_netted": false', "USD trades net to"),
        (
            "instructions.jsonl",
            rb'"approver":"approver"',
            b'"approver":"operator"',
            "its own requester",
        ),
        ("instructions.jsonl", rb'"approver":"approver"', b'"approver":"admin"', "who approved it"),
        (
            "instructions.jsonl",
            rb'"approvals":\[\{.*?\}\}\]',
            b'"approvals":[]',
            "without its approvals",
        ),
        ("instructions.jsonl", rb".*settle_leg.*\n", b"", "leaves out"),
        ("instructions.jsonl", rb"Agreed with the desk", b"", "override_reason"),
        ("batch.json", rb'"our_net": "[^"]*"', b'"our_net": "NaN"', "not in the pack's format"),
    ],
)
def test_a_changed_story_fails_and_says_why(name, old, new, cause):
    files = members()
    files[name] = re.sub(old, new, files[name])

    with pytest.raises(CheckFailed, match=cause):
        verify(zipped(with_every_hash_fixed(files)))


@pytest.mark.parametrize("cover_up", [dict, with_manifest_fixed])
def test_added_and_removed_members_fail(cover_up):
    files = members()
    for name in ("notes.txt", "../batch.json", f"replies/{'0' * 64}.json"):
        assert not passes(cover_up(files | {name: b"{}"}))
    for name in files.keys() - {"manifest.json"}:
        assert not passes(cover_up({other: body for other, body in files.items() if other != name}))


@pytest.mark.filterwarnings("ignore:Duplicate name")
def test_a_duplicated_member_fails():
    for name, body in members().items():
        file = zipped(members())
        with ZipFile(file, "a") as archive:
            archive.writestr(name, body)
        with pytest.raises(CheckFailed, match="2 times"):
            verify(file)


def test_only_the_pinned_hash_tells_a_pack_rewritten_throughout(tmp_path, capsys):
    forged = tmp_path / "forged.zip"
    forged.write_bytes(zipped(with_every_hash_fixed(members() | {"breaks.jsonl": b""})).getvalue())
    pin = verify(FIXTURE).sha256

    status, said = command(capsys, forged)

    assert (status, "leg_mismatch" in said, "not pinned" in said) == (0, True, True)
    assert (command(capsys, forged, pin)[0], command(capsys, FIXTURE, pin)[0]) == (1, 0)


def test_what_is_not_a_pack_exits_2_and_says_why(tmp_path, capsys):
    bomb = io.BytesIO()
    with ZipFile(bomb, "w", ZIP_DEFLATED) as archive:
        archive.writestr("manifest.json", bytes(40 * 2**20))
    future = members() | {
        "manifest.json": members()["manifest.json"].replace(b'"version": 1', b'"version": 2'),
    }
    cases = {
        "cannot be read as a ZIP": FIXTURE.read_bytes()[:2000],
        "no manifest.json": zipped({"a": b""}).getvalue(),
        "manifest.json cannot be read": zipped({"manifest.json": b"[" * 100_000}).getvalue(),
        "version 2": zipped(future).getvalue(),
        "would unpack to": bomb.getvalue(),
    }
    for cause, body in cases.items():
        (tmp_path / "pack.zip").write_bytes(body)
        status, said = command(capsys, tmp_path / "pack.zip")
        assert (status, cause in said) == (2, True), said
    assert [command(capsys, path)[0] for path in (tmp_path / "absent.zip", tmp_path)] == [2, 2]


def test_damage_anywhere_is_refused_or_changes_nothing():
    body, pin = FIXTURE.read_bytes(), verify(FIXTURE).sha256
    for at in range(0, len(body), 37):
        try:
            assert (
                verify(io.BytesIO(body[:at] + bytes([body[at] ^ 0x55]) + body[at + 1 :])).sha256
                == pin
            )
        except (CheckFailed, UnreadablePack):
            continue
