import argparse
import sys

from kraken_gateway.errors import KrakenError
from kraken_gateway.fields import dumps
from primerecon.runtime import service
from primerecon.runtime.failure import Failure

_FLAGS = {"true": True, "false": False}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True, metavar="ACTION")
    call = actions.add_parser(
        "call",
        help="print the result of one read as JSON; writes are refused",
    )
    call.add_argument("slug", metavar="ACCOUNT")
    call.add_argument(
        "name",
        metavar="NAME",
        help="as Kraken spells it, such as BalanceEx or Earn/Allocations",
    )
    call.add_argument("params", nargs="*", type=_parameter, metavar="key=value")


def run(args: argparse.Namespace) -> int:
    with service():
        return print_result(args)


def print_result(args: argparse.Namespace) -> int:
    from accounts.access import SERVICE
    from accounts.errors import BadInput, Refusal
    from settlement.jobs.registry import Postpone
    from settlement.mirror.raw_call import call_read

    try:
        if (account := SERVICE.accounts().filter(slug=args.slug).first()) is None:
            raise BadInput("unknown_account", f"There is no account {args.slug}.")
        if len(params := dict(args.params)) < len(args.params):
            raise BadInput(
                "repeated_parameter",
                "Give each key once. Kraken's lists are separated by commas.",
            )
        result = call_read(actor=SERVICE, account=account, name=args.name, params=params)
    except Refusal as refusal:
        print(f"primerecon: {refusal}", file=sys.stderr)
        return 2
    except (KrakenError, Postpone) as error:
        raise Failure(f"{args.name} failed: {error}") from error
    print(dumps(result).decode())
    return 0


def _parameter(text: str) -> tuple[str, str | bool]:
    key, equals, value = text.partition("=")
    if not (key and equals and text.isprintable()):
        raise argparse.ArgumentTypeError(f"{text!a} is not key=value")
    return key, _FLAGS.get(value, value)
