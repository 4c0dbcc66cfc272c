"""The real service, with its own servers and workers, driven as an outside program would drive
it.
"""

import shutil
import socket
import tempfile
import time
from decimal import Decimal
from pathlib import Path

import httpx
import pytest

from tests.runtime.conftest import Home
from tests.world import SETTLE

pytestmark = pytest.mark.slow
PATIENCE_SECONDS = 120


@pytest.fixture
def home():
    parent = Path(tempfile.mkdtemp(prefix="primerecon-api-"))
    parent.chmod(0o755)
    home = Home(parent / "home")
    yield home
    home.close()
    shutil.rmtree(parent)


@pytest.fixture
def person(home, kraken):
    """Starts the service, and gives a function that adds a person to it and returns their HTTP
    client.
    """
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
    home.env |= {
        "KRAKEN_REST_URL": kraken.rest_url,
        "KRAKEN_PRIME_WS_URL": kraken.prime_ws_url,
        "KRAKEN_WS_URL": kraken.ws_url,
        "KRAKEN_FUTURES_URL": kraken.futures_url,
        "PRIMERECON_GRACE_SECONDS": "5",
        # as at this Kraken; the call budget is waited out in real time
        "PRIMERECON_HISTORY_CALL_COST": "1",
    }
    service = home.python("-m", "primerecon", "serve", "--port", str(port))
    address = home.first_line(service)[-1]
    clients = []

    def add(role):
        output, _ = home.finish(
            home.python("-m", "primerecon", "user", "add", role, "--role", role, "--token"),
        )
        headers = {"Authorization": f"Bearer {output.splitlines()[-1]}"}
        clients.append(
            httpx.Client(
                base_url=f"{address}api/v1/",
                headers=headers,
                timeout=60,
                trust_env=False,
            ),
        )
        return clients[-1]

    yield add
    for client in clients:
        client.close()
    service.terminate()
    _, log = home.finish(service)
    assert "Traceback" not in log, log


def until(client, path, condition):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition(answer := client.get(path).raise_for_status().json()):
        assert time.monotonic() < deadline, (
            answer,
            client.get("accounts/firm/jobs/?failing=true").json(),
        )
        time.sleep(0.25)
    return answer


def test_two_people_settle_a_batch_though_a_reply_is_lost(kraken, person):
    firm = kraken.add_firm(
        balances={"USD": "1000000"},
        locks_legs=False,
        confirm_delay_seconds=1,
        history_call_cost=1,
    )
    firm.prime_trade("BTC-USD", "buy", quantity="0.5", price="64000", fee="12.80", fee_asset="USD")
    firm.lose_reply(SETTLE)
    admin, operator, approver = person("admin"), person("operator"), person("approver")
    account = {
        "slug": "firm",
        "name": "Firm",
        "mode": "live",
        "tier": "pro",
        "credentials": firm.credentials,
    }
    assert admin.post("accounts/", json=account).status_code == 201
    instructions = "accounts/firm/instructions/"

    creation = operator.post(instructions, json={"kind": "create_batch", "asset_kind": "currency"})
    creation = creation.raise_for_status().json()
    creation = until(
        operator,
        f"{instructions}{creation['id']}/",
        lambda one: one["state"] == "succeeded",
    )
    batch = f"accounts/firm/batches/{creation['result']['batch']}/"
    until(
        operator,
        batch,
        lambda one: [leg["blockers"] for leg in one["legs"]] == [["not_outgoing"], []],
    )

    body = {"kind": "settle_leg", "batch": creation["result"]["batch"], "asset": "USD"}
    asked, again = (
        operator.post(instructions, json=body, headers={"Idempotency-Key": "pay"}) for _ in range(2)
    )
    assert (asked.status_code, asked.json()) == (201, again.json())
    payment = f"{instructions}{asked.json()['id']}/"
    assert operator.post(f"{payment}approve/").status_code == 403
    assert approver.post(f"{payment}approve/").status_code == 200

    until(
        operator,
        payment,
        lambda one: (one["state"], one["transfer_status"]) == ("succeeded", "completed"),
    )
    until(operator, batch, lambda one: one["status"] == "completed")
    assert operator.post("accounts/firm/sync/").status_code == 202
    settled = until(operator, batch, lambda one: all(leg["ledger_entries"] for leg in one["legs"]))

    assert [(leg["status"], leg["proof"]) for leg in settled["legs"]] == [("settled", "proven")] * 2
    assert [(paid.asset, paid.amount) for paid in firm.payments] == [("USD", Decimal("32012.80"))]
    assert [call.endpoint for call in firm.calls].count(SETTLE) == 1
    assert operator.get("accounts/firm/breaks/").json() == {"results": [], "next": None}
