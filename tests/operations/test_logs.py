import io
import json
import logging
import os

import pytest
from django.core.exceptions import ImproperlyConfigured

from accounts.auth.tokens import issue_token
from primerecon import logs
from settlement.jobs import tasks
from settlement.jobs.models import Job


@pytest.fixture
def written(caplog, monkeypatch):
    monkeypatch.setenv("EMAIL_URL", "smtp://mailer:open%20sesame@127.0.0.1")
    caplog.set_level(logging.DEBUG)
    handler = logging.StreamHandler(io.StringIO())
    handler.setFormatter(logs.JsonFormatter())
    logging.root.addHandler(handler)
    yield lambda: [json.loads(line) for line in handler.stream.getvalue().splitlines()]
    logging.root.removeHandler(handler)


def test_a_request_is_logged_under_its_id_and_without_its_query(db, client, written):
    response = client.get("/api/v1/me/?code=a-sign-on-code")

    [line] = written()
    assert line["request_id"] == response["X-Request-ID"]
    assert line["message"].startswith("GET '/api/v1/me/' 401 in ")


def test_a_failing_job_is_named_and_nothing_logged_holds_a_secret(world, client, written):
    _, token = issue_token(actor=world.admin, user=world.admin.user, name="test")
    client.get("/api/v1/accounts/", HTTP_AUTHORIZATION=f"Bearer {token}")
    world.run("mirror.reference", "mirror.prime")
    world.firm.revoke_key(world.firm.credentials["rest"])

    tasks.run(Job.objects.get(kind="mirror.balances").pk)

    assert written()[-1]["job"] == "mirror.balances:firm"
    secrets = [token, *(text for key in world.firm.credentials.values() for text in key.values())]
    assert [secret for secret in secrets if secret in json.dumps(written())] == []


@pytest.mark.parametrize("formatter", [logs.JsonFormatter, logs.TextFormatter])
def test_secrets_that_reach_a_message_or_a_traceback_are_hidden(written, formatter):
    key = os.environ["PRIMERECON_ENCRYPTION_KEYS"]
    text = f"{key} open sesame redis://:hunter2@127.0.0.1 Bearer abcdefghijklmnopqrstuvwxyz"
    error = ValueError(text)

    line = formatter().format(
        logging.makeLogRecord({"msg": text, "exc_info": (ValueError, error, None)}),
    )

    assert line.count("[hidden] [hidden] redis://:[hidden]@127.0.0.1 Bearer [hidden]") == 2


@pytest.mark.parametrize("variable", ["PRIMERECON_LOG_FORMAT", "PRIMERECON_LOG_LEVEL"])
def test_a_bad_setting_is_named(monkeypatch, variable):
    monkeypatch.setenv(variable, "loud")

    with pytest.raises(ImproperlyConfigured, match=variable):
        logs.configuration()
