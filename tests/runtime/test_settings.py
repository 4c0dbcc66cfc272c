import runpy

import pytest
from django.core.exceptions import ImproperlyConfigured

from primerecon import settings
from primerecon.runtime.home import new_secret


@pytest.fixture
def read(monkeypatch):
    def with_variables(**values):
        for name, value in values.items():
            monkeypatch.setenv(f"PRIMERECON_{name}", value)
        return runpy.run_path(settings.__file__)

    return with_variables


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("REQUIRE_TOTP", "ture"),
        ("GRACE_SECONDS", "5m"),
        ("GRACE_SECONDS", "-1"),
        ("READ_BACK_SECONDS", "0"),
        ("HISTORY_CALL_COST", "0"),
        ("NONCES_PER_SECOND", "0"),
    ],
)
def test_a_wrong_value_is_refused_by_name(read, name, value):
    with pytest.raises(ImproperlyConfigured, match=f"PRIMERECON_{name} .* not '{value}'"):
        read(**{name: value})


def test_a_malformed_encryption_key_is_refused_at_the_start_and_not_repeated(read):
    with pytest.raises(ImproperlyConfigured, match="PRIMERECON_ENCRYPTION_KEYS") as refused:
        read(ENCRYPTION_KEYS=f"{new_secret()},hunter2")

    assert "hunter2" not in str(refused.value)


@pytest.mark.parametrize(
    ("name", "value", "expected"),
    [
        ("GRACE_SECONDS", "", 300),
        ("GRACE_SECONDS", "0", 0),
        ("REQUIRE_TOTP", "True", True),
        ("REQUIRE_TOTP", "off", False),
        ("METRICS_TOKEN", "$ecret", "$ecret"),
        ("ALLOWED_HOSTS", "web, recon.internal", ["web", "recon.internal"]),
    ],
)
def test_a_value_means_what_it_says(read, name, value, expected):
    assert read(**{name: value})[name] == expected
