"""Requests made from the schema, seeded, against an account with data in it."""

import pytest
import schemathesis
from django.core.wsgi import get_wsgi_application
from hypothesis import HealthCheck, Phase, given, settings
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import (
    content_type_conformance,
    response_schema_conformance,
    status_code_conformance,
)

from tests.api.support import ROOT

CHECKS = [
    not_a_server_error,
    status_code_conformance,
    content_type_conformance,
    response_schema_conformance,
]
SEEDED = settings(
    max_examples=8,
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)


@pytest.mark.slow
def test_no_request_breaks_the_api_or_its_schema(api, world):
    world.firm.add_history(days=1, trades_per_day=2)
    world.firm.prime_trade()
    world.firm.overstate_leg("USD", by="1")
    batch = world.open_batch()
    admin = api("fuzzer", "admin")
    schema = schemathesis.openapi.from_dict(admin.get("schema/").json())
    schema.app = get_wsgi_application()
    failures, tried = [], 0

    def send(case):
        # Never an address of the fuzzer's own making: saving one would look its host up.
        if isinstance(case.body, dict) and "url" in case.body:
            case.body["url"] = "http://127.0.0.1:9/"
        known = {"slug": "firm"} | ({"id": batch.kraken_id} if "/batches/{id}" in case.path else {})
        case.path_parameters = (case.path_parameters or {}) | {
            name: value for name, value in known.items() if f"{{{name}}}" in case.path
        }
        case.call_and_validate(
            headers={"Authorization": f"Bearer {admin.secret}", "Host": "localhost"},
            checks=CHECKS,
        )

    for result in schema.get_all_operations():
        operation = result.ok()
        assert operation.path.startswith(ROOT)
        tried += 1
        try:
            SEEDED(given(operation.as_strategy())(send))()
        except BaseException as failure:  # schemathesis groups its failures outside Exception
            failures.append(
                f"{operation.label}: {failure!r} {getattr(failure, 'exceptions', '')}"[:1500],
            )

    assert tried > 80
    assert not failures, "\n\n".join(failures)
