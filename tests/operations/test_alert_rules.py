"""The example Prometheus rules, against what the service really exposes."""

import re
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path
from statistics import mean

import pytest
import yaml

from accounts.models import Account, Credential
from kraken_gateway.endpoints import ENDPOINTS
from primerecon import metrics
from settlement.events.catalogue import TOPICS
from settlement.jobs import heartbeats
from settlement.jobs.registry import Postpone
from settlement.mirror.key_lease import BACKGROUND, KeyLease

CHECKOUT = Path(__file__).resolve().parents[2]
RULES_FILE = CHECKOUT / "deploy" / "alerts.yml"
RULES = {
    rule["alert"]: rule for rule in yaml.safe_load(RULES_FILE.read_text())["groups"][0]["rules"]
}


def samples():
    return dict(
        line.rsplit(" ", 1) for line in metrics.exposition().decode().splitlines() if line[0] != "#"
    )


def promtool(*arguments, **options):
    result = subprocess.run(["promtool", *arguments], capture_output=True, **options)
    assert result.returncode == 0, (result.stdout + result.stderr).decode()


def staying_as_it_is(*, fires):
    """A case for promtool: the present figures hold for two hours, and then just these rules are
    firing.
    """
    series = samples() | {'up{job="primerecon"}': "1"}
    return {
        "interval": "1m",
        "input_series": [
            {"series": name, "values": " ".join([value] * 121)} for name, value in series.items()
        ],
        "promql_expr_test": [
            {
                "expr": 'group by (alertname) (ALERTS{alertstate="firing"})',
                "eval_time": "2h",
                "exp_samples": [
                    {"labels": f'{{alertname="Primerecon{name}"}}', "value": 1} for name in fires
                ],
            },
        ],
    }


def test_every_rule_reads_a_real_metric_and_every_alert_has_a_runbook_section(db):
    exposed = set(re.findall(r"# TYPE (\w+)", metrics.exposition().decode()))
    titles = re.findall(r"^## (.+)", (CHECKOUT / "docs" / "runbook.md").read_text(), re.MULTILINE)
    sections = {title.lower().replace(" ", "-") for title in titles}

    assert (
        set(re.findall(r"primerecon_\w+", " ".join(rule["expr"] for rule in RULES.values())))
        == exposed
    )
    assert {rule["annotations"]["runbook"].partition("#")[2] for rule in RULES.values()} <= sections
    assert {topic.replace("_", "-") for topic in TOPICS} <= sections


def test_polling_that_takes_all_it_may_trips_the_budget_rule(world):
    lease, shares = KeyLease(world.account, world.account.key("rest"), BACKGROUND), []
    for _ in range(8):
        with suppress(Postpone):
            while True:
                with lease.take(ENDPOINTS["Ledgers"]):
                    pass
        shares.append(float(samples()['primerecon_call_budget_used_ratio{account="firm"}']))
        world.clock.shift(1)

    assert mean(shares) > float(RULES["PrimereconCallBudgetSpent"]["expr"].rpartition(">")[2])


@pytest.mark.skipif(not shutil.which("promtool"), reason="needs promtool, from Prometheus")
def test_prometheus_is_quiet_about_a_sound_service_and_not_about_a_stopped_one(world, tmp_path):
    world.sync()
    world.clock.shift(20)
    heartbeats.record(heartbeats.PARTS)
    sound = staying_as_it_is(fires=[])
    Account.objects.update(
        paused_reason="Kraken rejected the key.",
        halted_reason="Looking into it.",
    )
    Credential.objects.update(sealed="under a lost key")
    world.clock.shift(2 * 3600)
    stopped = staying_as_it_is(
        fires=[
            "PartSilent",
            "PaymentsWaiting",
            "WorkWaiting",
            "BulkWaiting",
            "FeedLagging",
            "AccountPaused",
            "AccountHalted",
            "KeyUnreadable",
        ],
    )
    (cases := tmp_path / "cases.yml").write_text(
        yaml.safe_dump({"rule_files": [str(RULES_FILE)], "tests": [sound, stopped]}),
    )

    promtool("check", "metrics", input=metrics.exposition())
    promtool("test", "rules", cases)
