from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import pytest
from django.core.files.uploadedfile import SimpleUploadedFile
from django.db import connection
from django.test.client import encode_multipart
from rest_framework.parsers import MultiPartParser
from rest_framework.response import Response

from accounts.models import Account, User
from settlement.api import idempotency
from settlement.api.models import StoredAnswer
from settlement.api.resources.accounts import Sync
from settlement.api.resources.instructions import Instructions
from settlement.instructions.models import Instruction
from settlement.jobs.registry import kinds
from tests.api.support import ROOT, refusal

INSTRUCTIONS, SYNC = "accounts/firm/instructions/", "accounts/firm/sync/"
BATCH = {"kind": "create_batch", "asset_kind": "currency"}


@pytest.fixture
def operator(api):
    Account.objects.create(slug="firm", name="Firm", mode="live")
    return api("operator")


def test_a_repeat_gets_the_first_answer_even_after_things_have_moved_on(operator):
    first = operator.post(INSTRUCTIONS, BATCH, key="k")
    operator.post(f"{INSTRUCTIONS}{first.json()['id']}/cancel/")

    again = operator.post(
        INSTRUCTIONS,
        '{ "asset_kind": "currency",\n"kind": "create_batch" }',
        key="k",
    )

    assert (again.status_code, again.content) == (201, first.content)
    assert again["Idempotent-Replayed"] == "true"
    assert Instruction.objects.count() == 1
    assert "currency" not in str(list(StoredAnswer.objects.values()))


def test_a_refusal_is_replayed_too(operator):
    busy = operator.post(INSTRUCTIONS, BATCH).json()["id"]
    assert refusal(operator.post(INSTRUCTIONS, BATCH, key="k")) == (409, "subject_busy")
    operator.post(f"{INSTRUCTIONS}{busy}/cancel/")

    assert refusal(operator.post(INSTRUCTIONS, BATCH, key="k")) == (409, "subject_busy")


def test_another_body_or_route_gets_422(operator):
    operator.post(INSTRUCTIONS, BATCH, key="k")

    other_body = operator.post(INSTRUCTIONS, BATCH | {"asset_kind": "tokenized_equity"}, key="k")

    assert (
        refusal(other_body)
        == refusal(operator.post(SYNC, BATCH, key="k"))
        == (422, "idempotency_key_reused")
    )
    assert Instruction.objects.count() == 1


def test_a_key_belongs_to_a_person_whatever_their_token(operator, api):
    operator.post(INSTRUCTIONS, BATCH, key="k")

    assert api("operator").post(INSTRUCTIONS, BATCH, key="k").status_code == 201
    assert refusal(api("approver").post(INSTRUCTIONS, BATCH, key="k")) == (409, "subject_busy")


def test_a_replay_still_needs_the_role(operator):
    operator.post(INSTRUCTIONS, BATCH, key="k")
    User.objects.filter(pk=operator.user.pk).update(role="viewer")

    assert refusal(operator.post(INSTRUCTIONS, BATCH, key="k")) == (403, "permission_denied")


def test_no_answer_is_replayed_to_a_lower_role_than_it_was_given_to(operator, api):
    weak, strong = api("admin", ceiling="operator"), api("admin")
    strong.post(INSTRUCTIONS, BATCH, key="strong")
    accepted = weak.post(SYNC, key="weak")

    assert refusal(weak.post(INSTRUCTIONS, BATCH, key="strong")) == (422, "idempotency_key_reused")
    assert strong.post(SYNC, key="weak").content == accepted.content
    assert Instruction.objects.count() == 1


def test_a_former_admin_is_not_replayed_what_only_an_admin_may_see(operator, api):
    admin, revoke = api("admin"), f"tokens/{operator.token.pk}/revoke/"
    assert admin.post(revoke, key="k").json()["owner"] == "operator"
    User.objects.filter(pk=admin.user.pk).update(role="viewer")

    assert refusal(admin.post(revoke, key="k")) == (422, "idempotency_key_reused")


@pytest.mark.parametrize("atomic", [True, False])
def test_concurrent_repeats_run_once(operator, api, monkeypatch, atomic):
    monkeypatch.setattr("settlement.api.views.ApiView.atomic", atomic)
    callers, together = [api("operator") for _ in range(4)], Barrier(4)

    def post(caller):
        together.wait()
        try:
            return caller.post(INSTRUCTIONS, BATCH, key="k")
        finally:
            connection.close()

    with ThreadPoolExecutor(4) as pool:
        replies = list(pool.map(post, callers))

    assert {(reply.status_code, reply.json()["id"]) for reply in replies} == {
        (201, Instruction.objects.get().pk),
    }


def test_a_crash_before_the_answer_is_stored_undoes_the_effect(operator, monkeypatch):
    operator.client.raise_request_exception = False
    with monkeypatch.context() as broken:
        broken.setattr(idempotency, "encrypt", lambda _: 1 / 0)
        assert refusal(operator.post(INSTRUCTIONS, BATCH, key="k")) == (500, "server_error")
    assert not Instruction.objects.exists()

    assert operator.post(INSTRUCTIONS, BATCH, key="k").status_code == 201


def test_outside_a_transaction_a_crash_after_the_effect_does_not_let_a_retry_act_again(
    operator,
    monkeypatch,
):
    monkeypatch.setattr(Instructions, "atomic", False)
    operator.client.raise_request_exception = False
    with monkeypatch.context() as broken:
        broken.setattr(Instructions, "show", lambda *_: 1 / 0)
        assert operator.post(INSTRUCTIONS, BATCH, key="k").status_code == 500
    operator.post(f"{INSTRUCTIONS}{Instruction.objects.get().pk}/cancel/")

    assert refusal(operator.post(INSTRUCTIONS, BATCH, key="k")) == (409, "request_interrupted")
    assert Instruction.objects.count() == 1


def test_a_5xx_answer_is_not_stored(operator, monkeypatch):
    with monkeypatch.context() as broken:
        broken.setattr(Sync, "post", lambda *_, **__: Response({}, 503))
        assert operator.post(SYNC, key="k").status_code == 503

    assert operator.post(SYNC, key="k").status_code == 202


@pytest.mark.parametrize("atomic", [True, False])
def test_a_view_can_stay_outside_the_transaction(operator, monkeypatch, atomic):
    monkeypatch.setattr(Sync, "atomic", atomic)
    monkeypatch.setattr(
        Sync,
        "post",
        lambda *_, **__: Response({"atomic": connection.in_atomic_block}),
    )

    assert operator.post(SYNC, key="k").json() == {"atomic": atomic}


def test_uploads_are_compared_by_content(operator, monkeypatch):
    received = []
    monkeypatch.setattr(Sync, "parser_classes", [MultiPartParser])
    monkeypatch.setattr(
        Sync,
        "post",
        lambda _, request, slug: Response(received.append(request.data["file"].read())),
    )

    def upload(content, boundary):
        body = encode_multipart(boundary, {"file": SimpleUploadedFile("ledger.csv", content)})
        media = f"multipart/form-data; boundary={boundary}"
        return operator.client.generic(
            "POST",
            ROOT + SYNC,
            body,
            media,
            headers={"Idempotency-Key": "k"},
        ).status_code

    assert [upload(b"a,b", "one"), upload(b"a,b", "two"), upload(b"a,c", "one")] == [200, 200, 422]
    assert received == [b"a,b"]


def test_keys_expire(operator, clock):
    operator.post(SYNC, key="old")
    operator.post(SYNC, key="reused")
    clock.shift(idempotency.KEPT_FOR)

    assert operator.post(INSTRUCTIONS, BATCH, key="reused").status_code == 201
    kinds()["api.forget_keys"].handler()
    assert StoredAnswer.objects.get().status == 201


@pytest.mark.parametrize("key", ["", "k" * 256, "clé"])
def test_a_malformed_key_is_refused(operator, key):
    assert refusal(operator.post(SYNC, key=key)) == (400, "invalid_idempotency_key")
