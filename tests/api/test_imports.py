import json

import pytest
from django.core.files.uploadedfile import SimpleUploadedFile

from settlement.imports import uploads, worker
from tests.api.support import ROOT, refusal
from tests.imports.support import Desk, as_csv, row

IMPORTS = "accounts/firm/imports/"


@pytest.fixture
def desk(api):
    return Desk()


def file(*rows):
    return SimpleUploadedFile("books.csv", as_csv(rows))


def test_a_file_alone_is_imported_at_once_and_can_be_withdrawn(api, desk):
    operator = api("operator")

    reply = operator.upload(IMPORTS, {"file": file(row("A"))})

    shown = reply.json()
    assert (reply.status_code, shown["state"], shown["kinds"]) == (201, "imported", ["books"])
    assert (
        api("viewer").rows(IMPORTS) == [shown] == [operator.get(f"{IMPORTS}{shown['id']}/").json()]
    )
    assert operator.upload(IMPORTS, {"file": file(row("A"))}).json() == shown
    assert refusal(operator.post(f"{IMPORTS}{shown['id']}/withdraw/", {})) == (400, "invalid")
    assert (
        operator.post(f"{IMPORTS}{shown['id']}/withdraw/", {"reason": "Wrong day"}).json()["state"]
        == "withdrawn"
    )
    assert desk.books() == []


def test_a_preview_is_held_until_confirmed_and_its_options_are_remembered(api, desk):
    operator, options = api("operator"), json.dumps({"time_zone": "Asia/Tokyo"})
    held = operator.upload(
        IMPORTS,
        {"file": file(row("A")), "preview": "true", "options": options},
    ).json()
    route = f"{IMPORTS}{held['id']}/"
    assert (held["state"], desk.books()) == ("previewed", [])

    again = operator.post(
        route + "preview/",
        {"period_start": "2026-03-02", "period_end": "2026-03-02"},
    ).json()

    assert again["period_start"] == "2026-03-01T15:00:00Z"
    assert operator.post(route + "confirm/").json()["state"] == "imported"
    assert refusal(operator.post(route + "discard/")) == (409, "wrong_state")
    assert operator.get("accounts/firm/import-options/").json()["time_zone"] == "Asia/Tokyo"
    assert (
        operator.client.put(ROOT + "accounts/firm/import-options/", {}, "application/json").json()[
            "time_zone"
        ]
        == "UTC"
    )


def test_json_rows_keep_their_figures_exact(api, desk):
    body = json.dumps({"rows": [row("A", quantity="Q")]}).replace(
        '"Q"',
        "12345678901234567890.123456789012345678",
    )

    assert api("operator").post(IMPORTS, body, key="once").status_code == 201
    assert str(desk.row("A").quantity) == "12345678901234567890.123456789012345678"


def test_bad_rows_are_listed_and_nothing_changes(api, desk):
    reply = api("operator").post(IMPORTS, {"rows": [row("A"), row("B", side="hold")]}, key="once")

    assert refusal(reply) == (400, "file_refused")
    assert [problem["line"] for problem in reply.json()["problems"]] == [2]
    assert (desk.books(), desk.account.uploads.count()) == ([], 0)


@pytest.mark.parametrize(
    "fields",
    [
        {"options": "["},
        {"options": '{"time_zone": "Mars"}'},
        {"options": '{"zone": 1}'},
        {"period_start": "soon"},
    ],
)
def test_bad_fields_are_refused(api, desk, fields):
    assert refusal(api("operator").upload(IMPORTS, {"file": file(row("A")), **fields}))[0] == 400


def test_a_second_file_is_not_dropped_in_silence(api, desk):
    assert refusal(api("operator").upload(IMPORTS, {"file": [file(row("A")), file(row("B"))]})) == (
        400,
        "invalid",
    )


def test_a_large_file_is_accepted_for_a_worker(api, desk, monkeypatch):
    monkeypatch.setattr(uploads, "SMALL_BYTES", 0)

    reply = api("operator").upload(IMPORTS, {"file": file(row("A"))})
    worker.process_next(desk.account)

    assert (reply.status_code, reply.json()["state"]) == (202, "importing")
    assert [(one["state"], one["rows_read"]) for one in api("viewer").rows(IMPORTS)] == [
        ("imported", 1),
    ]
