import socket

import pytest

from accounts.models import Account
from tests.events.support import Receiver, serving


@pytest.fixture(autouse=True)
def no_names_resolved(monkeypatch):
    real = socket.getaddrinfo

    def only_loopback(host, *args, **kwargs):
        assert host in ("127.0.0.1", b"127.0.0.1", "localhost"), f"{host} was looked up"
        return real(host, *args, **kwargs)

    monkeypatch.setattr(socket, "getaddrinfo", only_loopback)
    monkeypatch.setattr("django.core.mail.utils.DNS_NAME._fqdn", "localhost", raising=False)


@pytest.fixture
def firm(db):
    return Account.objects.create(slug="firm", name="Firm")


@pytest.fixture
def fund(db):
    return Account.objects.create(slug="fund", name="Fund")


@pytest.fixture
def receiver():
    with serving(Receiver()) as server:
        yield server


@pytest.fixture
def second_receiver():
    with serving(Receiver()) as server:
        yield server
