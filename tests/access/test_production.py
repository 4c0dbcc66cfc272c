import json
import os
import subprocess
import sys

from primerecon.security import cookie_name, signing_key

PUBLIC = "https://recon.firm.example"
PROBE = """
import json, django
django.setup()
from django.core.management import call_command
from django.test import Client
call_command("check", "--deploy", "--fail-level", "WARNING")
plain = Client(HTTP_HOST="localhost")
secure = Client(HTTP_HOST="recon.firm.example", HTTP_X_FORWARDED_PROTO="https")
page = secure.get("/login/")
print(json.dumps({
    "redirect": plain.get("/login/")["Location"],
    "health": plain.get("/healthz").status_code,
    "page": page.status_code,
    "hsts": page["Strict-Transport-Security"],
    "cookies": [[name[:7], cookie["secure"]] for name, cookie in page.cookies.items()],
}))
"""


def test_an_https_public_address_turns_production_on_and_passes_the_deployment_check():
    env = os.environ | {
        "PRIMERECON_PUBLIC_URL": PUBLIC,
        "DJANGO_SETTINGS_MODULE": "primerecon.settings",
    }

    probe = subprocess.run(
        [sys.executable, "-c", PROBE],
        env=env,
        capture_output=True,
        text=True,
        check=False,
    )

    assert probe.returncode == 0, probe.stderr
    assert json.loads(probe.stdout.splitlines()[-1]) == {
        "redirect": f"{PUBLIC}/login/",
        "health": 200,
        "page": 200,
        "hsts": "max-age=31536000; includeSubDomains; preload",
        "cookies": [["__Host-", True]],
    }


def test_without_it_plain_http_works_and_no_proxy_header_is_believed(db, client):
    page = client.get("/login/", HTTP_X_FORWARDED_PROTO="https")

    assert (page.status_code, page.wsgi_request.is_secure()) == (200, False)
    assert "Strict-Transport-Security" not in page
    assert [bool(cookie["secure"]) for cookie in page.cookies.values()] == [False]


def test_two_homes_name_their_cookies_differently(settings):
    ours, theirs = (
        cookie_name("session", secret, https=False) for secret in (settings.SECRET_KEY, "another")
    )

    assert ours == settings.SESSION_COOKIE_NAME != theirs


def test_a_short_secret_is_left_for_the_check_to_find():
    assert signing_key("s" * 45) == "s" * 45
