from tests.world import person


def test_controls_schedules_and_halts(api, world):
    person("second", "admin")
    admin, firm = api("admin"), "accounts/firm/"
    proposed = admin.post(f"{firm}controls/", '{"terms": {"leg_tolerance_units": 1.10}}').json()
    assert (proposed["state"], proposed["loosens"]) == (
        "proposed",
        ["leg_tolerance_units rises from 0.5 to 1.10."],
    )
    assert admin.post(f"{firm}controls/{proposed['id']}/approve/").status_code == 403
    assert (
        api("second").post(f"{firm}controls/{proposed['id']}/approve/").json()["state"]
        == "in_force"
    )
    assert admin.get(firm).json()["terms"]["leg_tolerance_units"] == "1.10"

    schedule = admin.post(
        f"{firm}schedules/",
        {"cut_offs": ["16:00"], "time_zone": "America/New_York"},
    ).json()
    assert schedule["next_cut_off"] == "2026-12-01T21:00:00Z"

    assert (
        api("operator").post(f"{firm}halt/", {"reason": "Drill"}).json()["halted_reason"] == "Drill"
    )
    refused = api("operator").post(f"{firm}instructions/", {"kind": "create_batch"})
    assert (refused.status_code, refused.json()["blockers"]) == (409, ["account_halted"])
    assert api("approver").post(f"{firm}unhalt/").json()["halted_reason"] == ""


def test_the_account_check_and_the_stream_key(api, world):
    world.account.credentials.filter(purpose="prime_ws").delete()
    checked = api("operator").get("accounts/firm/check/").json()
    assert [one["name"] for one in checked["results"] if one["status"] == "failed"] == [
        "stream_key",
    ]

    assert api("admin").post("accounts/firm/stream-key/").status_code == 201
    world.run("instructions.run", "instructions.run")

    assert api("operator").get("accounts/firm/check/").json()["ok"]
    users = api("admin").get("accounts/firm/prime-api-users/").json()["results"]
    assert (users[-1]["roles"], len(users[-1]["keys"])) == (["Viewer"], 1)
