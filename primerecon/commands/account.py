import argparse
import json
from dataclasses import asdict

from accounts.errors import BadInput
from primerecon.runtime import service
from settlement.account_check.results import summarise


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True, metavar="ACTION")
    check = actions.add_parser(
        "check",
        help="test the keys, the clock and our assumptions; changes nothing at Kraken",
    )
    check.add_argument("slugs", nargs="*", metavar="ACCOUNT", help="default: every account")
    check.add_argument("--json", action="store_true", help="print the result as JSON")


def run(args: argparse.Namespace) -> int:
    with service():
        from accounts.access import SERVICE
        from settlement.account_check.report import check_account

        known = {account.slug: account for account in SERVICE.accounts()}
        if not known or set(args.slugs) - set(known):
            raise BadInput(
                "unknown_account",
                f"No such account. Connected: {', '.join(known) or 'none'}.",
            )
        results = {
            slug: check_account(actor=SERVICE, account=known[slug]) for slug in args.slugs or known
        }
    if args.json:
        print(
            json.dumps(
                {
                    slug: [asdict(verdict) for verdict in verdicts]
                    for slug, verdicts in results.items()
                },
            ),
        )
    else:
        for slug, verdicts in results.items():
            print(
                slug,
                *(f"  {verdict.status:<9} {verdict.message}" for verdict in verdicts),
                sep="\n",
            )
            print(f"  {summarise(verdicts)}")
    return int(
        any(verdict.status == "failed" for verdicts in results.values() for verdict in verdicts),
    )
