"""Run the practice Kraken alone, with one funded firm that has trades to settle."""

import argparse
import json
import signal
import sys
import threading
from collections.abc import Sequence
from contextlib import ExitStack

from kraken_gateway.sandbox import Firm, Sandbox

BALANCES = {
    "USD": "1000000",
    "EUR": "250000",
    "BTC": "10",
    "ETH": "200",
    "SOL": "2000",
    "USDT": "100000",
}
TRADES = (
    ("BTC-USD", "buy", "1.5", "63980.5", "38.39"),
    ("BTC-USD", "sell", "0.25", "64120", "6.41"),
    ("ETH-USD", "sell", "12", "2504.25", "12.02"),
    ("SOL-EUR", "buy", "80", "138.9", "4.44"),
    ("AAPLx-USD", "buy", "40", "229.85", "3.68"),
)


def add_practice_firm(sandbox: Sandbox) -> Firm:
    firm = sandbox.add_firm(
        balances=BALANCES,
        confirm_delay_seconds=2,
        transfer_delay_seconds=1,
        complete_delay_seconds=1,
    )
    for symbol, side, quantity, price, fee in TRADES:
        firm.prime_trade(symbol, side, quantity, price, fee)
    firm.fund_futures("USD", "100000")
    firm.fund_earn("USD", "50000")
    firm.fund_earn("ETH", "20", unbonding_seconds=3 * 86400)
    return firm


def _port(value: str) -> int:
    if not value.isdecimal() or int(value) > 65535:
        raise argparse.ArgumentTypeError("must be a number from 0 to 65535")
    return int(value)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="primerecon sandbox", description=__doc__)
    parser.add_argument("--host", default="127.0.0.1")
    parser.add_argument("--port", type=_port, default=0, help="default: any free port")
    options = parser.parse_args(argv)
    stopped = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stopped.set())
    with ExitStack() as stack:
        try:
            sandbox = stack.enter_context(Sandbox(options.host, options.port))
        except OSError as error:
            print(
                f"Cannot listen on {options.host} port {options.port}: {error.strerror}",
                file=sys.stderr,
            )
            return 2
        addresses = {
            name: getattr(sandbox, name)
            for name in ("rest_url", "futures_url", "prime_ws_url", "ws_url")
        }
        print(
            json.dumps(addresses | {"credentials": add_practice_firm(sandbox).credentials}),
            flush=True,
        )
        stopped.wait()
    return 0


if __name__ == "__main__":
    sys.exit(main())
