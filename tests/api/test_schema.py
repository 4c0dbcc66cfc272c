import re
import shutil

import pytest
from django.core.management import call_command
from jsonschema import Draft202012Validator
from playwright.sync_api import sync_playwright

from tests.api.routes import LISTS, ROUTES
from tests.api.support import ROOT


def documented(route):
    return ROOT + re.sub(r"<(?:\w+:)?(\w+)>", r"{\1}", route.pattern).replace("{pk}", "{id}")


@pytest.fixture
def schema(api):
    return api("viewer").get("schema/").json()


def test_the_schema_is_valid_and_raises_no_warning(tmp_path):
    call_command("spectacular", "--validate", "--fail-on-warn", file=tmp_path / "schema.yaml")

    assert "/api/v1/accounts/" in (tmp_path / "schema.yaml").read_text()


def test_every_route_is_described_with_its_errors(schema):
    for route in ROUTES:
        if route.view.schema is not None:
            operation = schema["paths"][documented(route)][route.method.lower()]
            assert {"400", "401", "500"} < set(operation["responses"]), route
            names = [parameter["name"] for parameter in operation.get("parameters", [])]
            assert (
                ("Idempotency-Key" in names)
                == ("422" in operation["responses"])
                == (route.method == "POST")
            )
            assert ("cursor" in names) == (route in LISTS)


def test_answers_match_the_schema(api, world, schema):
    world.firm.add_history(days=1, trades_per_day=2)
    world.firm.prime_trade("BTC-USD", "buy", quantity="0.5", price="64000")
    batch = world.open_batch()
    world.approved(batch, "USD")

    for caller in (api("admin"), api("viewer"), api("guest", role="")):
        for route in ROUTES:
            reply = route.call(caller.client)
            if route.view.schema is not None and reply.get("Content-Type") == "application/json":
                answers = schema["paths"][documented(route)][route.method.lower()]["responses"]
                assert str(reply.status_code) in answers, route
                shape = answers[str(reply.status_code)]["content"]["application/json"]["schema"]
                Draft202012Validator(shape | {"components": schema["components"]}).validate(
                    reply.json(),
                )


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_the_viewer_works_under_the_content_security_policy(api, live_server, tmp_path):
    secret, complaints, fetched = api("viewer").secret, [], []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(extra_http_headers={"Authorization": f"Bearer {secret}"})
        page.on(
            "console",
            lambda message: message.type == "error" and complaints.append(message.text),
        )
        page.on("request", lambda request: fetched.append(request.url))
        reply = page.goto(f"{live_server.url}{ROOT}docs/")
        page.click(".opblock-post .opblock-summary-control")
        page.get_by_text("Idempotency-Key").first.wait_for()
        page.screenshot(path=tmp_path / "viewer.png", full_page=True)
        policy = reply.headers["content-security-policy"]

    assert "unsafe-" not in policy
    assert complaints == []
    assert [url for url in fetched if not url.startswith((live_server.url, "data:"))] == []
