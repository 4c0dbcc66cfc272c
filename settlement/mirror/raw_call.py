"""Running any one of Kraken's reads by name, under the key's shared nonce and budget."""

from collections.abc import Mapping
from typing import Any

from accounts.access import Actor
from accounts.errors import BadInput
from accounts.models import Account, Role
from kraken_gateway.endpoints import ENDPOINTS
from settlement.mirror.connection import Kraken
from settlement.mirror.key_lease import ATTENDED

_NOT_OFFERED = {
    "GetWebSocketsToken": "returns a secret token, with which orders can be placed",
    "RetrieveExport": "returns a ZIP file, not JSON",
}


def call_read(*, actor: Actor, account: Account, name: str, params: Mapping[str, Any]) -> Any:
    """Kraken's result, with every number exact. `account_id` names a wallet."""
    actor.require(Role.ADMIN, account)
    if "nft" in name.lower():
        raise BadInput(
            "retired_call",
            "Kraken closed its NFT marketplace, so its NFT calls are left out.",
        )
    if name not in ENDPOINTS:
        reads = sorted(
            each.name
            for each in ENDPOINTS.values()
            if not each.writes and each.name not in _NOT_OFFERED
        )
        raise BadInput(
            "unknown_call",
            f"There is no call {name}. The reads are: {', '.join(reads)}.",
        )
    if ENDPOINTS[name].writes:
        raise BadInput(
            "write_refused",
            f"{name} writes to Kraken, which only an instruction may do.",
        )
    if name in _NOT_OFFERED:
        raise BadInput("call_refused", f"{name} {_NOT_OFFERED[name]}.")
    if "nonce" in params:
        raise BadInput("nonce_given", "The service chooses the nonce.")
    rest = {key: value for key, value in params.items() if key != "account_id"}
    with Kraken(account, ATTENDED) as kraken:
        return kraken.call(name, rest, wallet=params.get("account_id")).value
