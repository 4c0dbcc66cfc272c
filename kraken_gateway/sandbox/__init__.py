"""A stateful practice Kraken: HTTP and WebSockets on one loopback port.

It shares no code with the client.

    with Sandbox() as sandbox:                      # .rest_url .futures_url .prime_ws_url .ws_url
        firm = sandbox.add_firm(balances={"USD": "1000000"}, confirm_delay_seconds=None)
        firm.credentials  # {"rest": {"key", "secret"}, "prime_ws", "futures", "transfer"}
        firm.prime_trade("BTC-USD", "buy", quantity="0.5", price="64000", fee="12.80")
        batch_id = firm.create_batch()              # as if made elsewhere
        firm.confirm(batch_id)
        firm.lose_reply("SettlePrimeSettlementBatchAsset")
        ...                                         # the code under test pays the leg
        assert [payment.asset for payment in firm.payments] == ["USD"]

`Firm` makes things happen and keeps the record: see firm.py, controls/ (prime, spot, cover) and
faults.py. `Behaviour` (model/behaviour.py) lists the keywords of `add_firm` and `Firm.behave`.
Every delay is zero by default, so a change shows on the next call; rate limits are on.

Methods are thread-safe. Assets go by common name (BTC, AAPLx), amounts are strings, ints or
Decimals, and `at` is an aware datetime or Unix seconds. The clock is `time.time()`, read at each
use, so tests may move it. Ids are seeded. `Sandbox(clock=...)` takes a function to read instead, so
that Kraken keeps true time while the host's clock is wrong.
"""

from kraken_gateway.sandbox.controls.cover import Subaccount
from kraken_gateway.sandbox.faults import Hold
from kraken_gateway.sandbox.firm import Firm
from kraken_gateway.sandbox.model.basics import Refusal
from kraken_gateway.sandbox.model.behaviour import Behaviour
from kraken_gateway.sandbox.model.keys import ALL_PERMISSIONS
from kraken_gateway.sandbox.server import Sandbox

__all__ = ["ALL_PERMISSIONS", "Behaviour", "Firm", "Hold", "Refusal", "Sandbox", "Subaccount"]
