from datetime import timedelta
from functools import partial

import pytest
from django.db import transaction
from django.utils import timezone

from accounts.models import Account
from settlement.jobs import queue, runner
from settlement.jobs.models import Job
from settlement.jobs.registry import JobKind, Postpone, kinds
from tests.threads import at_once


@pytest.fixture
def sent(monkeypatch):
    messages = []
    for module in (queue, runner):
        monkeypatch.setattr(module, "send", lambda jobs: messages.extend(name for _, name in jobs))
    return messages


@pytest.fixture
def declare(transactional_db, clock, monkeypatch):
    def declare(handler):
        monkeypatch.setitem(
            kinds(),
            "trial",
            JobKind(handler, "polling", 60, per_account=False, detached=False),
        )
        queue.enrol()
        return Job.objects.get(kind="trial")

    return declare


def seconds_until_due(job):
    job.refresh_from_db()
    return round((job.due_at - timezone.now()).total_seconds(), -1)


def test_repeated_messages_run_a_job_once(declare):
    runs = []
    job = declare(lambda: runs.append(1))

    ran = at_once(*[partial(runner.run_job, job.pk)] * 4)

    assert (sorted(ran), runner.run_job(job.pk)) == ([False, False, False, True], False)
    assert (runs, seconds_until_due(job)) == ([1], 60)


def test_callers_that_enrol_at_once_do_not_deadlock(transactional_db):
    Account.objects.bulk_create(Account(slug=f"firm-{number}", name="Firm") for number in range(60))

    for _ in range(3):
        Job.objects.all().delete()
        assert at_once(*[queue.enrol] * 4) == [None] * 4

    assert Job.objects.filter(kind="instructions.run").count() == 60


def test_work_that_arrives_during_a_run_is_not_lost(declare, sent):
    job = declare(lambda: queue.wake(None, "trial"))

    runner.run_job(job.pk)

    assert seconds_until_due(job) == 0
    assert sent[-1] == "trial"


def test_a_wake_waits_for_its_commit(declare, sent):
    job = declare(lambda: None)
    runner.run_job(job.pk)

    with transaction.atomic():
        queue.wake(None, "trial")
        transaction.set_rollback(True)
    assert (sent, seconds_until_due(job)) == ([], 60)

    queue.wake(None, "trial")
    assert (sent, seconds_until_due(job)) == (["trial"], 0)


def test_the_sweep_sends_again_what_was_dropped_but_does_not_flood(declare, sent, clock):
    declare(lambda: None)

    queue.sweep()
    queue.sweep()
    assert sent.count("trial") == 1

    clock.shift(11)
    queue.sweep()
    assert sent.count("trial") == 2


def test_the_sweep_passes_over_a_job_for_just_as_long_as_it_is_held(declare, sent):
    def sweep_and_die():
        queue.sweep()
        raise SystemExit

    with pytest.raises(SystemExit):
        runner.run_job(declare(sweep_and_die).pk)
    assert "jobs.enrol" in sent
    assert "trial" not in sent

    queue.sweep()
    assert "trial" in sent


def test_a_failing_job_backs_off_and_says_why(declare, clock):
    job = declare(lambda: 1 / 0)
    for _ in range(9):
        clock.shift(61)
        runner.run_job(job.pk)

    assert (seconds_until_due(job), job.failures, job.error) == (
        60,
        9,
        "ZeroDivisionError: division by zero",
    )


def test_postponing_is_no_failure(declare):
    def wait():
        raise Postpone(timezone.now() + timedelta(seconds=20), "Later.")

    job = declare(wait)
    runner.run_job(job.pk)

    assert (seconds_until_due(job), job.failures, job.succeeded_at) == (20, 0, None)
