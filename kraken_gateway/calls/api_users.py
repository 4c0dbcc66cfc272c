"""Prime API users and their WebSocket keys."""

from collections.abc import Iterable
from typing import Any

from kraken_gateway.fields import Row
from kraken_gateway.records import ApiUser, ApiUserKey, IssuedKey, Reply
from kraken_gateway.rest import RestClient
from kraken_gateway.signing import ApiKey, fingerprint


class ApiUserCalls(RestClient):
    def create_api_user(self, name: str, role: str) -> Reply[ApiUser]:
        return self._ask("CreatePrimeApiUser", {"name": name, "role": role}, _user)

    def get_api_user(self, user_id: str) -> Reply[ApiUser]:
        params = {"user_id": user_id}
        return self._ask(
            "GetPrimeApiUser",
            params,
            lambda result: _user(Row(result, "result").fields.get("data")),
        )

    def list_api_users(self) -> Reply[list[ApiUser]]:
        return self._ask(
            "ListPrimeApiUsers",
            {},
            lambda result: [_user(user) for user in _data(result)],
        )

    def update_api_user(
        self,
        user_id: str,
        *,
        name: str | None = None,
        status: str | None = None,
    ) -> Reply[ApiUser]:
        return self._ask(
            "UpdatePrimeApiUser",
            {"user_id": user_id, "name": name, "status": status},
            _user,
        )

    def update_api_user_role(self, user_id: str, role: str) -> Reply[ApiUser]:
        return self._ask("UpdatePrimeApiUserRoles", {"user_id": user_id, "role": role}, _user)

    def create_api_user_key(self, user_id: str) -> Reply[IssuedKey]:
        return self._ask("CreatePrimeApiUserKey", {"user_id": user_id}, _issued_key)

    def list_api_user_keys(self, user_id: str) -> Reply[list[ApiUserKey]]:
        params = {"user_id": user_id}
        return self._ask(
            "ListPrimeApiUserKeys",
            params,
            lambda result: [_key(key) for key in _data(result)],
        )

    def update_api_user_key(
        self,
        user_id: str,
        key_id: str,
        *,
        whitelisted_ips: Iterable[str],
    ) -> Reply[ApiUserKey]:
        params = {"user_id": user_id, "key_id": key_id, "whitelisted_ips": list(whitelisted_ips)}
        return self._ask("UpdatePrimeApiUserKey", params, _key)

    def delete_api_user_key(self, user_id: str, key_id: str) -> Reply[bool]:
        params = {"user_id": user_id, "key_id": key_id}
        return self._ask(
            "DeletePrimeApiUserKey",
            params,
            lambda result: Row(result, "result").flag("deleted"),
        )


def _data(result: Any) -> list[Any]:
    return Row(result, "result").items("data")


def _user(fields: Any) -> ApiUser:
    row = Row(fields, "API user")
    return ApiUser(
        user_id=row.word("id"),
        name=row.text("name"),
        status=row.word("status"),
        roles=row.words("roles"),
    )


def _key(fields: Any) -> ApiUserKey:
    row = Row(fields, "API key")
    public_key = row.text("api_key") or row.text("key")
    return ApiUserKey(
        key_id=row.word("id"),
        user_id=row.word("user_id"),
        permissions=row.maybe(row.words, "permissions") or (),
        whitelisted_ips=row.maybe(row.words, "whitelisted_ips") or (),
        key_ending=public_key[-4:],
        fingerprint=fingerprint(public_key) if public_key and "*" not in public_key else "",
    )


def _issued_key(fields: Any) -> IssuedKey:
    row = Row(fields, "API key")
    return IssuedKey(
        details=_key(fields),
        credential=ApiKey(row.word("api_key"), row.word("api_secret")),
    )
