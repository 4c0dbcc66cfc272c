from datetime import timedelta

import pytest
from django.utils import timezone

from accounts.auth.tokens import actor_for
from tests.api.support import Caller, refusal

pytestmark = pytest.mark.usefixtures("db")


def test_a_token_makes_none_that_outranks_or_outlives_it(clock):
    end = timezone.now() + timedelta(days=1)
    maker = Caller("admin", ceiling="operator", expires_at=end)
    later = {"name": "x", "expires_at": (end + timedelta(seconds=1)).isoformat()}

    assert refusal(maker.post("tokens/", {"name": "x", "role": "approver"})) == (
        400,
        "role_too_high",
    )
    assert refusal(maker.post("tokens/", later)) == (400, "outlives_maker")
    made = actor_for(maker.post("tokens/", {"name": "x"}).json()["secret"])
    assert (made.role(), made.token.expires_at) == ("operator", end)


def test_revoking_a_token_ends_all_that_it_made():
    maker, sibling = Caller("operator"), Caller("operator")
    child = maker.post("tokens/", {"name": "child"}).json()["secret"]
    maker.client.defaults["HTTP_AUTHORIZATION"] = f"Bearer {child}"
    grandchild = maker.post("tokens/", {"name": "grandchild"}).json()
    assert grandchild["made_by"] == actor_for(child).token.pk

    assert Caller("admin").post(f"tokens/{maker.token.pk}/revoke/").json()["revoked_at"]

    assert [actor_for(secret) for secret in (maker.secret, child, grandchild["secret"])] == [
        None,
    ] * 3
    assert [token["id"] for token in sibling.rows("tokens/", live="true")] == [sibling.token.pk]


def test_only_an_admin_reaches_other_peoples_tokens():
    operator, weak, admin = Caller("operator"), Caller("admin", ceiling="viewer"), Caller("admin")

    assert {token["owner"] for token in weak.rows("tokens/")} == {"admin"}
    assert weak.post(f"tokens/{operator.token.pk}/revoke/").status_code == 404
    assert weak.post(f"tokens/{admin.token.pk}/revoke/").status_code == 403
    assert weak.post(f"tokens/{weak.token.pk}/revoke/").status_code == 200
    (listed,) = admin.rows("tokens/", owner="operator")
    assert not {operator.secret, operator.token.digest} & set(listed.values())


def test_a_weaker_token_cannot_replay_a_stronger_ones_answer():
    strong, weak = Caller("admin"), Caller("admin", ceiling="viewer")
    first = strong.post("tokens/", {"name": "x"}, key="1").json()

    assert refusal(weak.post("tokens/", {"name": "x"}, key="1")) == (422, "idempotency_key_reused")
    assert strong.post("tokens/", {"name": "x"}, key="1").json() == first


def test_a_persons_tokens_share_one_rate(settings, clock):
    settings.API_CALLS_PER_MINUTE = 2
    one, two = Caller("operator"), Caller("operator")
    assert one.get("me/").status_code == two.get("me/").status_code == 200

    refused = one.get("me/")

    assert refusal(refused) == (429, "throttled")
    assert Caller("viewer").get("me/").status_code == 200
    clock.shift(int(refused["Retry-After"]))
    assert one.get("me/").status_code == 200


def test_the_api_answers_while_redis_is_down(settings, tmp_path, caplog):
    settings.API_CALLS_PER_MINUTE, settings.REDIS_URL = 1, f"redis+socket://{tmp_path}/gone"
    operator = Caller("operator")

    assert [operator.get("me/").status_code for _ in range(3)] == [200] * 3
    assert caplog.text.count("Redis failed") == 1
