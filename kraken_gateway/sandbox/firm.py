"""The controls of one firm's Kraken: make things happen there, and read its own record."""

from collections.abc import Iterable
from typing import Any

from kraken_gateway.sandbox.controls.cover import CoverControls
from kraken_gateway.sandbox.controls.prime import PrimeControls
from kraken_gateway.sandbox.controls.spot import SpotControls
from kraken_gateway.sandbox.model.basics import Ids, When, moment, now
from kraken_gateway.sandbox.model.keys import ALL_PERMISSIONS
from kraken_gateway.sandbox.model.state import ApiUser, ApiUserKey, FirmState

SERVICES = {"rest": "spot", "prime_ws": "prime_ws", "futures": "futures", "transfer": "spot"}


class Firm(PrimeControls, SpotControls, CoverControls):
    """Records come back as copies. Most methods are in controls/, and the faults in faults.py."""

    def __init__(self, state: FirmState) -> None:
        super().__init__(state)
        self.name, self.tier, self.iiban = state.master.name, state.tier, state.master.iiban
        self.behaviour = state.behaviour
        keys = {use: state.issue_key(service) for use, service in SERVICES.items()}
        self.credentials = {use: key.credentials for use, key in keys.items()}
        if state.behaviour.lists_stream_key:
            # a series of its own, which leaves the firm's other ids as they are
            ids = Ids(self.iiban)
            user = ApiUser(
                ids.uuid(),
                "Back office",
                "Viewer",
                keys={ids.uuid(): ApiUserKey(keys["prime_ws"])},
            )
            state.api_users[user.id] = user

    def behave(self, **behaviour: Any) -> None:
        """Change fields of Behaviour from now on."""
        with self._world.step():
            for name, value in behaviour.items():
                setattr(self.behaviour, name, value)

    def add_key(
        self,
        permissions: Iterable[str] = ALL_PERMISSIONS,
        *,
        prime_ops: bool = True,
        query_from: When = 0,
    ) -> dict[str, str]:
        """Another REST key, as {"key", "secret"}. Permissions go by GetApiKeyInfo's names."""
        granted = frozenset(permissions)
        if unknown := granted - ALL_PERMISSIONS:
            raise ValueError(
                f"Unknown permissions {sorted(unknown)}; choose from {sorted(ALL_PERMISSIONS)}",
            )
        with self._world.step():
            key = self._state.issue_key("spot")
            key.permissions, key.prime_ops, key.query_from = (
                granted,
                prime_ops,
                int(moment(query_from)),
            )
            return key.credentials

    def revoke_key(self, key: str | dict[str, str]) -> None:
        """Takes a public key or its credentials."""
        with self._world.step():
            self._state.exchange.keys[key if isinstance(key, str) else key["key"]][1].revoked = True
            self._state.cut_dead_streams()

    def lock_out(self, seconds: int = 900) -> None:
        """Refuse all of the firm's Spot keys, as repeated bad calls would; 0 lifts a lockout."""
        with self._world.step():
            self._state.lockout.until = now() + seconds

    def drop_streams(self) -> None:
        with self._world.step():
            for cut in self._state.open_streams:
                cut()
