"""Prime API users, and the keys with which they open the stream."""

from kraken_gateway.sandbox.model.basics import Json, Refusal, millis, now
from kraken_gateway.sandbox.model.state import ApiUser, ApiUserKey
from kraken_gateway.sandbox.wire.calls import Call, Endpoint

READS = ["read::marketdata", "read::orders", "read::entity"]
ROLES = {"Viewer": READS, "Trader": [*READS, "write::orders"]}


def _user_row(user: ApiUser) -> Json:
    return {"id": user.id, "name": user.name, "status": user.status, "roles": [user.role]}


def _key_row(user: ApiUser, key_id: str) -> Json:
    addresses = user.keys[key_id].whitelisted_ips
    return {
        "id": key_id,
        "user_id": user.id,
        "permissions": ROLES[user.role],
        "whitelisted_ips": addresses,
    }


def _find_user(call: Call, *other_fields: str) -> ApiUser:
    call.params.allow_only({"user_id", *other_fields})
    if (user := call.firm.api_users.get(call.params.text("user_id"))) is None:
        raise Refusal("EOTC:Invalid arguments:api user not found")
    return user


def _find_key_id(call: Call, user: ApiUser) -> str:
    if (key_id := call.params.text("key_id")) not in user.keys:
        raise Refusal("EOTC:Invalid arguments:api key not found")
    return key_id


def create_user(call: Call) -> Json:
    call.params.allow_only({"name", "role"})
    user = ApiUser(
        call.firm.ids.uuid(),
        call.params.text("name"),
        call.params.choice("role", ROLES),
    )
    call.firm.api_users[user.id] = user
    return _user_row(user)


def get_user(call: Call) -> Json:
    return {"data": _user_row(_find_user(call))}


def list_users(call: Call) -> Json:
    call.params.allow_only(())
    return {"data": [_user_row(user) for user in call.firm.api_users.values()]}


def update_user(call: Call) -> Json:
    user, params = _find_user(call, "name", "status"), call.params
    user.name, user.status = (
        params.text("name", user.name),
        params.choice("status", ("Enabled", "Disabled"), user.status),
    )
    for issued in user.keys.values():
        issued.key.suspended = user.status == "Disabled"
    call.firm.cut_dead_streams()
    return _user_row(user)


def update_roles(call: Call) -> Json:
    user = _find_user(call, "role")
    user.role = call.params.choice("role", ROLES)
    return _user_row(user)


def create_key(call: Call) -> Json:
    user = _find_user(call)
    key_id, key = call.firm.ids.uuid(), call.firm.issue_key("prime_ws")
    key.suspended = user.status == "Disabled"
    user.keys[key_id] = ApiUserKey(key)
    return _key_row(user, key_id) | {"api_key": key.key, "api_secret": key.secret}


def list_keys(call: Call) -> Json:
    user = _find_user(call)
    return {
        "data": [
            _key_row(user, key_id) | {"key": issued.key.key, "updated_at": issued.updated_at}
            for key_id, issued in user.keys.items()
        ],
    }


def update_key(call: Call) -> Json:
    user = _find_user(call, "key_id", "whitelisted_ips")
    key_id = _find_key_id(call, user)
    issued = user.keys[key_id]
    issued.whitelisted_ips, issued.updated_at = call.params.texts("whitelisted_ips"), millis(now())
    return _key_row(user, key_id) | {"api_key": issued.key.key, "updated_at": issued.updated_at}


def delete_key(call: Call) -> Json:
    user = _find_user(call, "key_id")
    user.keys.pop(_find_key_id(call, user)).key.revoked = True
    call.firm.cut_dead_streams()
    return {"deleted": True}


ENDPOINTS = {
    "CreatePrimeApiUser": Endpoint(create_user, ("modify-trades",)),
    "GetPrimeApiUser": Endpoint(get_user),
    "ListPrimeApiUsers": Endpoint(list_users),
    "UpdatePrimeApiUser": Endpoint(update_user, ("modify-trades",)),
    "UpdatePrimeApiUserRoles": Endpoint(update_roles, ("modify-trades",)),
    "CreatePrimeApiUserKey": Endpoint(create_key, ("modify-trades",)),
    "ListPrimeApiUserKeys": Endpoint(list_keys),
    "UpdatePrimeApiUserKey": Endpoint(update_key, ("modify-trades",)),
    "DeletePrimeApiUserKey": Endpoint(delete_key, ("modify-trades",)),
}
