import pytest

from primerecon.security import sign_on_providers
from tests.access.provider import CLIENT_ID, CLIENT_SECRET, Provider


@pytest.fixture
def provider(settings, monkeypatch):
    provider = Provider()
    for name, value in {
        "ISSUER": provider.url,
        "CLIENT_ID": CLIENT_ID,
        "CLIENT_SECRET": CLIENT_SECRET,
    }.items():
        monkeypatch.setenv(f"PRIMERECON_OIDC_{name}", value)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    settings.SOCIALACCOUNT_PROVIDERS = sign_on_providers()
    yield provider
    provider.stop()
