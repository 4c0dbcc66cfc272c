"""Having the service make its own Viewer user and stream key.

A person then needs to paste only one key to connect an account.
"""

from itertools import count

from accounts.access import Actor
from accounts.errors import Conflict
from accounts.models import Account, Credential, Role
from kraken_gateway.records import ApiUser, ApiUserKey
from settlement.instructions.kinds.api_keys import SUBJECT, VIEWER, draft_key
from settlement.instructions.models import Instruction
from settlement.instructions.requests import submit
from settlement.mirror.connection import Kraken, asking_kraken
from settlement.mirror.key_lease import ATTENDED


def list_api_users(*, actor: Actor, account: Account) -> list[tuple[ApiUser, list[ApiUserKey]]]:
    """Calls Kraken, so never within a transaction."""
    actor.require(Role.ADMIN, account)
    with asking_kraken(), Kraken(account, ATTENDED) as kraken:
        return [
            (user, kraken.list_api_user_keys(user.user_id).value)
            for user in kraken.list_api_users().value
        ]


def request_stream_key(*, actor: Actor, account: Account) -> Instruction:
    """Kraken cannot delete a user, so ours is used again if it is still only a Viewer."""
    actor.require(Role.ADMIN, account)
    if account.key(Credential.Purpose.PRIME_WS) and not account.feeds.filter(
        source="prime_trades",
    ).exclude(refusal=""):
        raise Conflict(
            "has_stream_key",
            f"{account.name} has a stream key that Kraken has not refused.",
        )
    with asking_kraken(), Kraken(account, ATTENDED) as kraken:
        users = {user.name: user for user in kraken.list_api_users().value}
    names = (f"primerecon-{account.slug}" + f"-{number}" * (number > 1) for number in count(1))
    name = next(name for name in names if name not in users or _is_viewer(users[name]))
    if name in users:
        return submit(actor, draft_key(account, users[name].user_id))
    draft = Instruction(
        account=account,
        kind=Instruction.Kind.CREATE_API_USER,
        subject=SUBJECT,
        figures={"name": name, "role": VIEWER},
        summary=f"Create the Prime API user {name}, as a Viewer",
        approvals_needed=0,
    )
    return submit(actor, draft)


def _is_viewer(user: ApiUser) -> bool:
    return (user.status, user.roles) == ("Enabled", (VIEWER,))
