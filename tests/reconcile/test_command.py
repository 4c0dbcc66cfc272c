import json
import os
from contextlib import nullcontext
from pathlib import Path

import pytest

from primerecon.cli import main
from tests.reconcile.desk import D, booked, deposit, leg, prime, table


@pytest.fixture
def command(db, monkeypatch, capsys):
    """In this process, with the test's database as the scratch one."""
    monkeypatch.setattr("primerecon.commands.reconcile.scratch_database", nullcontext)

    def run(*arguments):
        return main(["reconcile", *map(str, arguments)]), *capsys.readouterr()

    return run


def test_clean_files_exit_0_and_say_what_was_not_checked(desk, command):
    code, out, err = command(*desk.rows(deposit("L1", "XXBT", "0.50", "0.5")).paths, "--json")
    assert (code, json.loads(out)) == (0, {"net": {"BTC": "0.50"}, "groups": [], "breaks": []})
    assert "Not checked: transfers against the ledger (no batches)." in err
    assert "balance chain" not in err


def test_breaks_exit_1_with_both_sides_the_cause_and_the_group(desk, command):
    desk.trades(prime("A", fee="12")).batch(["A"], leg("BTC", "1"), leg("USD", "-60000"))
    code, out, _ = command(*desk.paths, "--json")
    [one], [group] = json.loads(out)["breaks"], json.loads(out)["groups"]
    assert (code, one["kind"], one["asset"], one["difference"], one["refs"]) == (
        1,
        "leg_mismatch",
        "USD",
        "12",
        ["B1"],
    )
    assert (one["figures"]["rows"][0], one["group"]) == (
        ["amount", "-60012", "-60000"],
        group["group"],
    )

    code, text, _ = command(*reversed(desk.paths))
    assert code == 1
    for part in (
        f"{group['title']} (1)",
        "Net of trades  Kraken's leg",
        "-60012         -60000",
        one["cause"],
    ):
        assert part in text


def test_refused_input_exits_2_naming_every_file_and_line(tmp_path, command):
    bad = tmp_path / "ledger.csv"
    bad.write_text(
        (
            "txid,refid,time,type,asset,amount,fee,balance\nL1,R1,2026-01-02"
            " 03:04:05,deposit,USD,lots,0,1\n"
        ),
    )
    code, out, err = command(bad, tmp_path / "absent.csv", "--json")
    assert (code, out) == (2, "")
    assert all(word in err for word in ("ledger.csv", "2", "lots", "absent.csv"))


def test_a_pipe_is_refused_as_one(command):
    reading, writing = os.pipe()
    os.write(writing, table([deposit("L1", "USD", 1)]).encode())
    os.close(writing)
    code, _, err = command(f"/dev/fd/{reading}")
    os.close(reading)
    assert (code, "is a pipe or a device" in err) == (2, True)


def test_book_rows_that_replace_those_of_another_file_are_reported(desk, command):
    desk.rows(booked("1", "A"), booked("2", "B")).rows(booked("1", "C"))
    _, _, err = command(*reversed(desk.paths))
    assert (
        f"{desk.paths[1]}: books, 1 read, 1 in place of earlier rows with the same ref or trade id"
        in err
    )


def test_the_reference_cases(shared, command):
    folders = [path.parent for path in sorted(shared.glob("*/*/expected.json"))]
    assert folders
    for folder in folders:
        expected = json.loads((folder / "expected.json").read_text())
        code, out, err = command(
            *(path for path in folder.iterdir() if path.name != "expected.json"),
            "--json",
        )
        if "refused" in expected:
            assert (code, [word for word in expected["refused"] if word not in err]) == (2, []), (
                folder
            )
            continue
        result = json.loads(out)
        assert (code, len(result["breaks"])) == (
            bool(expected["breaks"]),
            len(expected["breaks"]),
        ), folder
        for wanted in expected["breaks"]:
            assert any(agrees(wanted, one) for one in result["breaks"]), (folder, wanted)
        if "net" in expected:
            assert numbers(result["net"]) == numbers(expected["net"]), folder


def numbers(net):
    return {asset: D(amount) for asset, amount in net.items()}


def agrees(wanted, one):
    return (
        all(wanted[name] == one[name] for name in ("kind", "asset") if name in wanted)
        and ("ref" not in wanted or wanted["ref"] in one["refs"])
        and ("difference" not in wanted or D(wanted["difference"]) == D(one["difference"] or "NaN"))
    )


def test_the_tutorial_shows_what_its_files_print(command):
    docs = Path(__file__).parents[2] / "docs"

    code, out, _ = command(*(docs / "tutorial").iterdir())

    assert (code, out.splitlines()[0]) == (1, "2 breaks")
    assert f"```text\n{out}```" in (docs / "tutorial.md").read_text()
