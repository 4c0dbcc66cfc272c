"""Callers written from Kraken's description of its signing, with nothing taken from the gateway or
the sandbox.
"""

import base64
import hashlib
import hmac
import itertools
import json
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from urllib.parse import urlencode

from websockets.sync.client import connect

NONCES = itertools.count(100)


class Refused(Exception):
    pass


def spot_signature(secret, path, nonce, body):
    message = path.encode() + hashlib.sha256(f"{nonce}{body}".encode()).digest()
    return base64.b64encode(hmac.digest(base64.b64decode(secret), message, "sha512")).decode()


def stream_signature(secret, stamp, host):
    return base64.urlsafe_b64encode(
        hmac.digest(secret.encode(), f"GET\n{stamp}\n{host}\n/ws/v1".encode(), "sha256"),
    )


def in_seconds(seconds):
    return (datetime.now(UTC) + timedelta(seconds=seconds)).strftime("%Y-%m-%dT%H:%M:%S.%fZ")


class Spot:
    def __init__(self, http, credentials):
        self.http, self.key, self.secret = http, credentials["key"], credentials["secret"]

    def post(self, name, /, timeout=5, **params):
        path, fields = f"/0/private/{name}", {"nonce": next(NONCES)} | params
        body = json.dumps(fields)
        signature = spot_signature(self.secret, path, fields["nonce"], body)
        headers = {"API-Key": self.key, "API-Sign": signature, "Content-Type": "application/json"}
        return self.http.post(path, content=body, headers=headers, timeout=timeout)

    def __call__(self, name, /, **params):
        reply = self.post(name, **params).json(parse_float=Decimal)
        if reply["error"]:
            raise Refused(reply["error"][0])
        return reply["result"]

    def create(self, **params):
        return self("CreatePrimeSettlementBatch", **params)["batch"]

    def batch(self, batch_id):
        return self("GetPrimeSettlementBatch", batch_id=batch_id)["batch"]

    def legs(self, batch_id):
        return {leg["asset"]: leg for leg in self.batch(batch_id)["legs"]}

    def settle(self, batch_id, asset="USD"):
        return self("SettlePrimeSettlementBatchAsset", batch_id=batch_id, asset=asset)["transfer"]


class Futures:
    def __init__(self, http, credentials):
        self.http, self.key, self.secret = http, credentials["key"], credentials["secret"]

    def send(self, method, name, nonce=None, **params):
        path = name if name.startswith("/") else f"/derivatives/api/v3/{name}"
        data, nonce = urlencode(params, doseq=True), str(nonce or next(NONCES))
        digest = hashlib.sha256(
            (data + nonce + path.removeprefix("/derivatives")).encode(),
        ).digest()
        signature = base64.b64encode(
            hmac.digest(base64.b64decode(self.secret), digest, "sha512"),
        ).decode()
        headers = {"APIKey": self.key, "Authent": signature, "Nonce": nonce}
        if method == "GET":
            return self.http.get(f"{path}?{data}", headers=headers).json()
        return self.http.post(path, content=data, headers=headers).json()

    def batch(self, *instructions, **params):
        return self.send(
            "POST",
            "batchorder",
            json=json.dumps({"batchOrder": instructions}),
            **params,
        )

    def statuses(self, *instructions, **params):
        return [row["status"] for row in self.batch(*instructions, **params)["batchStatus"]]


def open_prime_stream(sandbox, credentials):
    stamp = in_seconds(0)
    signature = stream_signature(credentials["secret"], stamp, sandbox.host).decode()
    headers = {"ApiKey": credentials["key"], "ApiTimestamp": stamp, "ApiSign": signature}
    return connect(sandbox.prime_ws_url, additional_headers=headers, proxy=None)


def receive(socket):
    message = json.loads(socket.recv(timeout=5), parse_float=Decimal)
    return receive(socket) if message.get("channel") == "heartbeat" else message


def ask(socket, **message):
    socket.send(json.dumps(message))
    return receive(socket)
