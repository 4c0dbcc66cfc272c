"""Reference data, the key, wallets and balances."""

from datetime import datetime
from typing import Any

from msgspec.structs import replace

from kraken_gateway.errors import OutcomeUnknown
from kraken_gateway.fields import Row
from kraken_gateway.records import Asset, Balance, KeyInfo, Pair, Reply, SystemStatus, Wallet
from kraken_gateway.replies import parse_assets, parse_balances, parse_pairs
from kraken_gateway.rest import MAX_PAGES, RestClient, next_cursor


class AccountCalls(RestClient):
    def assets(self, aclass: str = "currency") -> Reply[list[Asset]]:
        return self._ask("Assets", {"aclass": aclass}, parse_assets)

    def asset_pairs(self, aclass: str = "currency") -> Reply[list[Pair]]:
        return self._ask("AssetPairs", {"aclass_base": aclass}, parse_pairs)

    def system_status(self) -> Reply[SystemStatus]:
        return self._ask("SystemStatus", {}, _system_status)

    def server_time(self) -> Reply[datetime]:
        return self._ask("Time", {}, lambda result: Row(result, "time").seconds("unixtime"))

    def key_info(self) -> Reply[KeyInfo]:
        return self._ask("GetApiKeyInfo", {}, _key_info)

    def wallets(self) -> Reply[list[Wallet]]:
        """Every wallet, one of them the default. The body is the last page's."""
        wallets: dict[str, Wallet] = {}
        cursor = None
        for _ in range(MAX_PAGES):
            reply = self._ask("ListWalletAccounts", {"cursor": cursor}, _wallet_page)
            rows, cursor = reply.value
            wallets |= {wallet.account_id: wallet for wallet in rows}
            if cursor is None:
                return Reply(
                    reply.endpoint,
                    _with_one_default(list(wallets.values())),
                    reply.body,
                    reply.trace_id,
                )
        raise OutcomeUnknown(f"ListWalletAccounts did not end in {MAX_PAGES} pages")

    def balances(self, wallet: str | None = None) -> Reply[list[Balance]]:
        return self._ask(
            "BalanceEx",
            {"rebase_multiplier": "rebased"},
            parse_balances,
            wallet=wallet,
        )


def _system_status(result: Any) -> SystemStatus:
    row = Row(result, "system status")
    return SystemStatus(status=row.word("status"), time=row.time("timestamp"))


def _key_info(result: Any) -> KeyInfo:
    # Kraken's schema is in snake case and its example in camel case.
    row = Row(
        {name.replace("_", "").lower(): value for name, value in Row(result, "key").fields.items()},
        "key",
    )
    return KeyInfo(
        name=row.text("apikeyname"),
        permissions=frozenset(row.words("permissions")),
        nonce=row.count("nonce", 2**64) if row.has("nonce") else 0,
        has_nonce_window=bool(row.maybe(row.number, "noncewindow")),
        valid_until=row.seconds_if_set("validuntil"),
        query_from=row.seconds_if_set("queryfrom"),
        query_to=row.seconds_if_set("queryto"),
    )


def _wallet_page(result: Any) -> tuple[list[Wallet], str | None]:
    wallets = [
        Wallet(
            account_id=row.word("account_id"),
            type=row.text("type"),
            status=row.text("status"),
            name=row.text("name"),
            is_default=False,
        )
        for row in Row(result, "wallets").children("accounts")
    ]
    return wallets, next_cursor(result)


def _with_one_default(wallets: list[Wallet]) -> list[Wallet]:
    """Kraken's flags do not mark the default. It calls the wallet of type main the primary one."""
    default = max(
        wallets,
        key=lambda wallet: (wallet.type == "main", wallet.status == "active"),
        default=None,
    )
    return [replace(wallet, is_default=wallet is default) for wallet in wallets]
