import httpx

from kraken_gateway.sandbox import Sandbox


def test_a_sandbox_with_its_own_clock_ignores_the_hosts(clock):
    times = [1_700_000_000]
    with Sandbox(clock=lambda: times[-1]) as sandbox:
        firm = sandbox.add_firm(confirm_delay_seconds=60)
        firm.prime_trade()
        batch_id = firm.create_batch()

        clock.shift(3600)
        served = httpx.get(f"{sandbox.rest_url}/0/public/SystemStatus", trust_env=False).json()[
            "result"
        ]
        assert served["timestamp"] == "2023-11-14T22:13:20Z"
        assert not firm.batch(batch_id).confirmed

        times.append(1_700_000_060)
        assert firm.batch(batch_id).confirmed
