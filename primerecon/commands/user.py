import argparse
import getpass
import secrets
import sys

from primerecon.runtime import service

ROLES = ("viewer", "operator", "approver", "admin")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True, metavar="ACTION")
    add = actions.add_parser("add", help="add a person, and print their password")
    add.add_argument("--role", required=True, choices=ROLES)
    add.add_argument("--email", default="")
    add.add_argument(
        "--token",
        action="store_true",
        help="also print an API token, as the last line",
    )
    password = actions.add_parser("password", help="give a person a new password")
    token = actions.add_parser("token", help="print a new API token for a person")
    code = actions.add_parser(
        "reset-second-factor",
        help="remove a person's authenticator and recovery codes",
    )
    confirm = actions.add_parser(
        "confirm",
        help="count a login as a second person to the admins who set it up",
    )
    for action in (add, password, token, code, confirm):
        action.add_argument("name", metavar="NAME")
    for action in (add, password):
        action.add_argument(
            "--ask-password",
            action="store_true",
            help="type one, or pipe one in, instead",
        )


def run(args: argparse.Namespace) -> int:
    with service():
        print("\n".join(_act(args)))
    return 0


def _act(args: argparse.Namespace) -> list[str]:
    from django.db import transaction

    from accounts import people
    from accounts.access import SERVICE
    from accounts.auth.tokens import issue_token

    if args.action == "reset-second-factor":
        people.reset_second_factor(actor=SERVICE, user=people.find_user(args.name))
        return [f"{args.name} now signs in without a code."]
    if args.action == "confirm":
        user = people.confirm_user(actor=SERVICE, user=people.find_user(args.name))
        return [f"{user.username} counts as an independent person."]
    lines = []
    password = "" if args.action == "token" else _password(ask=args.ask_password)
    with transaction.atomic():
        if args.action == "add":
            user = people.add_user(
                actor=SERVICE,
                name=args.name,
                role=args.role,
                password=password,
                email=args.email,
            )
            lines.append(f"Added {user.username} as {user.role}.")
        else:
            user = people.find_user(args.name)
        if args.action == "password":
            people.set_password(actor=SERVICE, user=user, password=password)
        if password and not args.ask_password:
            lines.append(f"Password: {password}")
        if args.action == "token" or getattr(args, "token", False):
            lines.append(issue_token(actor=SERVICE, user=user, name="command line")[1])
    return lines


def _password(*, ask: bool) -> str:
    if not ask:
        return secrets.token_urlsafe(15)
    return getpass.getpass() if sys.stdin.isatty() else sys.stdin.readline().rstrip("\r\n")
