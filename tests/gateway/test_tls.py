"""Kraken is reached over TLS, where the socket that the deadline cuts is no longer the one first
opened.
"""

import ssl
from ipaddress import ip_address

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from kraken_gateway import transport
from kraken_gateway.client import KrakenClient
from kraken_gateway.errors import NotExecuted, OutcomeUnknown
from tests.gateway.support import KEY, ScriptedServer, now


@pytest.fixture
def certificate(tmp_path):
    key, name = (
        ec.generate_private_key(ec.SECP256R1()),
        x509.Name.from_rfc4514_string("CN=loopback"),
    )
    signed = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now(-60), now(3600))
        .add_extension(
            x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))]),
            critical=False,
        )
        .sign(key, hashes.SHA256())
    )
    path = tmp_path / "loopback.pem"
    path.write_bytes(
        signed.public_bytes(Encoding.PEM)
        + key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()),
    )
    return path


@pytest.fixture
def server(certificate):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate)
    server = ScriptedServer()
    server.socket = context.wrap_socket(server.socket, server_side=True)
    server.url = server.url.replace("http:", "https:")
    with server.running():
        yield server


def test_an_untrusted_certificate_gets_no_request(server, rest):
    with pytest.raises(NotExecuted, match="CERTIFICATE_VERIFY_FAILED"):
        rest.settle_leg("B_1", "USD")
    assert server.requests == []


def test_calls_work_and_a_dripping_reply_is_cut(server, rest, recorded, certificate, monkeypatch):
    monkeypatch.setattr(
        transport,
        "tls_context",
        lambda: ssl.create_default_context(cafile=certificate),
    )
    server.result({})
    assert rest.balances().value == []
    cut = server.drip(b"HTTP/1.1 200 OK\r\nX-Slow: ")
    with pytest.raises(OutcomeUnknown):
        KrakenClient(server.url, KEY, recorded, timeout_seconds=1).settle_leg("B_1", "USD")
    assert cut.wait(10)
