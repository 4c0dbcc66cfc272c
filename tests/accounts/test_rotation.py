import re
import stat
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import pytest

from accounts.auth.second_factor import check_code
from accounts.models import Account, Credential
from accounts.secrets.credentials import store_keys
from accounts.secrets.encryption import decrypt, encrypt
from accounts.secrets.rotation import sealed_columns
from kraken_gateway.signing import ApiKey
from primerecon import cli
from primerecon.commands.keys import add_first_key
from primerecon.runtime.home import new_secret, stored_secret
from primerecon.security import home_key_file
from settlement.events.models import Destination
from tests.access.support import Phone
from tests.api.support import Caller
from tests.threads import at_once
from tests.world import person

KEY = ApiKey("key", "c2VjcmV0")


@pytest.fixture
def key_file(tmp_path, settings, monkeypatch):
    """Settings as they are in a service that started on a home."""
    monkeypatch.setenv("PRIMERECON_HOME", str(tmp_path))
    monkeypatch.delenv("PRIMERECON_ENCRYPTION_KEYS")
    settings.ENCRYPTION_KEYS = [stored_secret(tmp_path / "encryption-keys")]
    settings.ENCRYPTION_KEY_FILE = home_key_file(settings.ENCRYPTION_KEYS)
    return tmp_path / "encryption-keys"


@pytest.fixture
def rotate(db, monkeypatch):
    monkeypatch.setattr("primerecon.commands.keys.service", nullcontext)
    return lambda *options: cli._dispatch(["keys", "rotate", *options])


@pytest.fixture
def account(db):
    return Account.objects.create(slug="firm", name="Firm")


def test_after_a_rotation_the_new_key_alone_opens_everything(key_file, rotate, account, clock):
    store_keys(account, {"rest": KEY})
    phone, admin, old = (
        Phone(person("approver"), clock),
        Caller("admin"),
        key_file.read_text().strip(),
    )
    webhook = Destination(kind="webhook", name="books")
    webhook.seal(secret="signing")
    webhook.save()
    answer = admin.post("tokens/", {"name": "feed"}, key="once").json()

    assert rotate() == 0

    new, kept = key_file.read_text().strip().split(",")
    assert (kept, stat.S_IMODE(key_file.stat().st_mode)) == (old, 0o600)
    key_file.write_text(new)
    assert account.key("rest") == KEY
    assert Destination.objects.get().unseal() == {"secret": "signing"}
    assert admin.post("tokens/", {"name": "feed"}, key="once").json() == answer
    check_code(user=person("approver").user, code=phone.next_code())


def test_a_rotation_that_died_loses_nothing_and_can_be_finished(key_file, rotate, account, capsys):
    store_keys(account, {"rest": KEY})
    add_first_key(key_file)
    store_keys(account, {"futures": KEY})
    assert account.key("rest") == account.key("futures") == KEY

    assert rotate("--no-new-key") == 0

    assert "first key: 1." in capsys.readouterr().out
    assert key_file.read_text().count(",") == 1


def test_rotations_at_once_keep_every_key(key_file):
    sealed = encrypt("secret")

    assert at_once(*[partial(add_first_key, key_file)] * 4) == [None] * 4

    assert len(set(key_file.read_text().split(","))) == 5
    assert decrypt(sealed) == "secret"


def test_keys_from_the_environment_are_used_and_an_unreadable_row_is_named(
    rotate,
    account,
    settings,
    capsys,
):
    store_keys(account, {"rest": KEY})
    lost = Credential.objects.create(account=account, purpose="futures", sealed="under a lost key")
    settings.ENCRYPTION_KEYS = [new_secret(), *settings.ENCRYPTION_KEYS]

    assert rotate() == 1

    assert f"accounts.Credential {lost.pk}" in capsys.readouterr().err
    settings.ENCRYPTION_KEYS = settings.ENCRYPTION_KEYS[:1]
    assert account.key("rest") == KEY
    assert Credential.objects.get(pk=lost.pk).sealed == "under a lost key"


def test_a_homes_file_is_followed_only_when_the_keys_are_its_own(key_file, settings):
    assert home_key_file([new_secret(), *settings.ENCRYPTION_KEYS]) == ""


def test_whatever_is_encrypted_goes_into_a_column_that_rotation_finds():
    root, columns = Path(__file__).parents[2], {column for _, column in sealed_columns()}
    sources = [
        path
        for package in ("accounts", "settlement", "primerecon")
        for path in (root / package).rglob("*.py")
    ]
    uses = [
        line
        for path in sources
        for line in path.read_text().splitlines()
        if re.search(r"(?<!def )(?<!]\.)encrypt\(", line)
    ]

    assert len(uses) >= 4
    assert [
        line
        for line in uses
        if not re.search(rf"\b({'|'.join(columns)})\"? ?[:=] ?encrypt\(", line)
    ] == []
