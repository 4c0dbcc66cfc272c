"""A small OpenID Connect provider on loopback, which signs in whoever its `claims` describe."""

import base64
import hashlib
import json
import secrets
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qsl, urlencode, urlsplit

import jwt
from cryptography.hazmat.primitives.asymmetric import rsa

CLIENT_ID, CLIENT_SECRET = "primerecon", "the client's secret"
KEY, OTHER_KEY = (rsa.generate_private_key(65537, 2048) for _ in range(2))


class Provider(HTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = self.issuer = f"http://127.0.0.1:{self.server_port}"
        self.claims = {"sub": "17", "email": "Approver@firm.example", "email_verified": True}
        self.user_info, self.key, self.algorithm, self.asked = {}, KEY, "RS256", {}
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def stop(self):
        self.shutdown()
        self.server_close()

    def discovery(self):
        ends = {
            f"{name}_endpoint": f"{self.url}/{name}"
            for name in ("authorization", "token", "userinfo")
        }
        return {"issuer": self.issuer, "jwks_uri": f"{self.url}/keys", **ends}

    def exchange(self, form):
        asked = self.asked.pop(form["code"], {})
        challenge = base64.urlsafe_b64encode(
            hashlib.sha256(form["code_verifier"].encode()).digest(),
        ).rstrip(b"=")
        if (asked.get("code_challenge"), form["client_secret"]) != (
            challenge.decode(),
            CLIENT_SECRET,
        ):
            return None
        claims = {
            "iss": self.issuer,
            "aud": CLIENT_ID,
            "iat": time.time() + 5,
            "exp": time.time() + 300,
        } | self.claims
        id_token = jwt.encode(claims, self.key, self.algorithm, {"kid": "one"})
        return {"access_token": "opaque", "token_type": "Bearer", "id_token": id_token}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        address, provider = urlsplit(self.path), self.server
        if address.path == "/authorization":
            asked, code = dict(parse_qsl(address.query)), secrets.token_hex()
            provider.asked[code] = asked
            return self.answer(
                {},
                302,
                f"{asked['redirect_uri']}?{urlencode({'code': code, 'state': asked['state']})}",
            )
        key = jwt.algorithms.RSAAlgorithm.to_jwk(KEY.public_key(), as_dict=True) | {"kid": "one"}
        pages = {
            "/.well-known/openid-configuration": provider.discovery(),
            "/keys": {"keys": [key]},
            "/userinfo": provider.user_info,
        }
        return self.answer(pages.get(address.path, {}), 200 if address.path in pages else 404)

    def do_POST(self):
        tokens = self.server.exchange(
            dict(parse_qsl(self.rfile.read(int(self.headers["Content-Length"])).decode())),
        )
        self.answer(tokens or {"error": "invalid_grant"}, 200 if tokens else 400)

    def answer(self, body, status, location=""):
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        if location:
            self.send_header("Location", location)
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def log_message(self, *_):
        pass
