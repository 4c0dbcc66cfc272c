"""Settings come from the environment alone; docs/configuration.md lists them."""

import decimal
from pathlib import Path
from urllib.parse import urlsplit

import django_stubs_ext
import environ
from csp.constants import NONE, SELF

from primerecon import logs, mail, security, variables
from primerecon.addresses import kraken_address
from primerecon.mail import *  # noqa: F403

django_stubs_ext.monkeypatch()

# Python rounds at 28 digits, even to negate. An amount has up to 38, and a product twice that.
decimal.DefaultContext.prec = decimal.getcontext().prec = 100

PACKAGE = Path(__file__).resolve().parent
SECRET_KEY = security.signing_key(variables.text("PRIMERECON_SECRET_KEY"))
ENCRYPTION_KEYS = security.encryption_keys()
ENCRYPTION_KEY_FILE = security.home_key_file(ENCRYPTION_KEYS)
ALLOWED_HOSTS = (
    variables.items("PRIMERECON_ALLOWED_HOSTS") or security.LOOPBACK
) + security.host_names(mail.PUBLIC_URL)
DEMO = variables.flag("PRIMERECON_DEMO")
DEBUG = False

INSTALLED_APPS = [
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "django.contrib.postgres",
    "django.contrib.sessions",
    "django.contrib.messages",
    "django.contrib.staticfiles",
    "allauth",
    "allauth.account",
    "allauth.socialaccount",
    "allauth.socialaccount.providers.openid_connect",
    "django_htmx",
    "drf_spectacular",
    "drf_spectacular_sidecar",
    "pgtrigger",
    "rest_framework",
    "accounts",
    "settlement.jobs",
    "settlement.events",
    "settlement.mirror",
    "settlement.batches",
    "settlement.imports",
    "settlement.reconcile",
    "settlement.orders",
    "settlement.funding",
    "settlement.instructions",
    "settlement.reports",
    "settlement.api",
    "settlement.dashboard",
]
MIDDLEWARE = [
    "accounts.request_origin.identify_requests",
    "primerecon.health.answer_probes",
    "primerecon.logs.log_requests",
    "django.middleware.security.SecurityMiddleware",
    "settlement.api.errors.errors_as_json",
    "whitenoise.middleware.WhiteNoiseMiddleware",
    "csp.middleware.CSPMiddleware",
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.common.CommonMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.contrib.auth.middleware.LoginRequiredMiddleware",
    "allauth.account.middleware.AccountMiddleware",
    "settlement.dashboard.auth.totp.RequireSecondFactor",
    "django.contrib.messages.middleware.MessageMiddleware",
    "django.middleware.clickjacking.XFrameOptionsMiddleware",
    "django_htmx.middleware.HtmxMiddleware",
]
ROOT_URLCONF = "primerecon.urls"
TEMPLATES = [
    {
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        # in a wheel, and in a checkout
        "DIRS": [PACKAGE / "templates", PACKAGE.parent / "templates"],
        "APP_DIRS": True,
        "OPTIONS": {
            "context_processors": [
                "django.template.context_processors.request",
                "django.contrib.auth.context_processors.auth",
                "django.contrib.messages.context_processors.messages",
            ],
        },
    },
]
STATIC_URL = "/static/"
WHITENOISE_USE_FINDERS = True
TIME_ZONE = "UTC"
USE_I18N = False

DATABASES = {
    "default": environ.Env.db_url_config(variables.text("DATABASE_URL", "postgres:///primerecon")),
}
DATABASES["default"] |= {"CONN_MAX_AGE": 300, "CONN_HEALTH_CHECKS": True}
# Keepalives free a vanished host's locks in about 35 seconds. Compiling a check's query costs more
# than it saves.
DATABASES["default"].setdefault("OPTIONS", {}).setdefault(
    "options",
    "-c tcp_keepalives_idle=20 -c tcp_keepalives_interval=5 -c tcp_keepalives_count=3 -c jit=off",
)
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
REDIS_URL = variables.text("REDIS_URL")
REDIS_PREFIX = variables.text("PRIMERECON_REDIS_PREFIX")

AUTH_USER_MODEL = "accounts.User"
AUTH_PASSWORD_VALIDATORS = [
    {
        "NAME": "django.contrib.auth.password_validation.MinimumLengthValidator",
        "OPTIONS": {"min_length": 12},
    },
    {"NAME": "django.contrib.auth.password_validation.CommonPasswordValidator"},
]
LOGIN_URL = "login"
LOGIN_REDIRECT_URL = "/"
ACCOUNT_ADAPTER = "settlement.dashboard.auth.allauth.Entrance"
ACCOUNT_EMAIL_VERIFICATION = "none"
ACCOUNT_LOGIN_TIMEOUT = 300  # between the password and the code
SOCIALACCOUNT_ADAPTER = "settlement.dashboard.auth.oidc.KnownPeopleOnly"
SOCIALACCOUNT_PROVIDERS = security.sign_on_providers()
REQUIRE_TOTP = variables.flag("PRIMERECON_REQUIRE_TOTP")
CODE_WINDOW_SECONDS = variables.number("PRIMERECON_CODE_WINDOW_SECONDS", 120)
LOGIN_TRIES_PER_NAME = variables.number("PRIMERECON_LOGIN_TRIES_PER_NAME", 10, least=1)
LOGIN_TRIES_PER_ADDRESS = variables.number("PRIMERECON_LOGIN_TRIES_PER_ADDRESS", 50, least=1)
API_CALLS_PER_MINUTE = variables.number("PRIMERECON_API_CALLS_PER_MINUTE", 6000)

# An https public address is the one switch for production: it says that a proxy in front ends TLS.
_https = mail.PUBLIC_URL.startswith("https://")
_public_host = urlsplit(mail.PUBLIC_URL).netloc
PROXIES = variables.number("PRIMERECON_PROXIES", int(_https))
SESSION_COOKIE_SECURE = CSRF_COOKIE_SECURE = SECURE_SSL_REDIRECT = _https
SECURE_HSTS_INCLUDE_SUBDOMAINS = SECURE_HSTS_PRELOAD = _https
SECURE_HSTS_SECONDS = security.YEAR_SECONDS if _https else 0
SECURE_SSL_HOST = _public_host if _https else None
SECURE_PROXY_SSL_HEADER = ("HTTP_X_FORWARDED_PROTO", "https") if _https else None
CSRF_TRUSTED_ORIGINS = [f"https://{_public_host}"] if _https else []
SESSION_COOKIE_NAME = security.cookie_name("session", SECRET_KEY, https=_https)
CSRF_COOKIE_NAME = security.cookie_name("csrf", SECRET_KEY, https=_https)
SESSION_COOKIE_AGE = 12 * 3600
# its cookie could not be renamed
MESSAGE_STORAGE = "django.contrib.messages.storage.session.SessionStorage"
CONTENT_SECURITY_POLICY = {
    "DIRECTIVES": {
        "default-src": [SELF],
        "img-src": [SELF, "data:"],
        "object-src": [NONE],
        "base-uri": [NONE],
        "frame-ancestors": [NONE],
        "form-action": [SELF],
    },
}

REST_FRAMEWORK = {
    "DEFAULT_AUTHENTICATION_CLASSES": ["settlement.api.authentication.BearerToken"],
    "DEFAULT_PERMISSION_CLASSES": ["settlement.api.authentication.Closed"],
    "DEFAULT_THROTTLE_CLASSES": ["settlement.api.throttling.PerPerson"],
    "DEFAULT_PARSER_CLASSES": ["settlement.api.json.ExactParser"],
    "DEFAULT_RENDERER_CLASSES": ["settlement.api.json.ExactRenderer"],
    "DEFAULT_CONTENT_NEGOTIATION_CLASS": "settlement.api.json.FirstRenderer",
    "DEFAULT_SCHEMA_CLASS": "settlement.api.schema.RouteSchema",
    "EXCEPTION_HANDLER": "settlement.api.errors.answer_error",
}
SPECTACULAR_SETTINGS = {
    "TITLE": "primerecon",
    "DESCRIPTION": (
        "Settlement and reconciliation for Kraken Prime. Amounts are exact decimal strings;"
        " times are UTC."
    ),
    "VERSION": "1",
    "OAS_VERSION": "3.1.0",
    "SCHEMA_PATH_PREFIX": "/api/v1",
    "COMPONENT_SPLIT_REQUEST": True,
    # choices stay beside their fields, so two named `status` cannot collide
    "POSTPROCESSING_HOOKS": [],
}

LOGGING = logs.configuration()
METRICS_TOKEN = variables.text("PRIMERECON_METRICS_TOKEN")

_plain_hosts = variables.items("PRIMERECON_PLAIN_HOSTS")
KRAKEN_REST_URL = kraken_address("KRAKEN_REST_URL", "https://api.kraken.com", _plain_hosts)
KRAKEN_PRIME_WS_URL = kraken_address(
    "KRAKEN_PRIME_WS_URL",
    "wss://wss.prime.kraken.com/ws/v1",
    _plain_hosts,
)
KRAKEN_WS_URL = kraken_address("KRAKEN_WS_URL", "wss://ws-auth.kraken.com/v2", _plain_hosts)
KRAKEN_FUTURES_URL = kraken_address(
    "KRAKEN_FUTURES_URL",
    "https://futures.kraken.com",
    _plain_hosts,
)
HISTORY_CALL_COST = variables.number("PRIMERECON_HISTORY_CALL_COST", 4, least=1)
NONCES_PER_SECOND = variables.number("PRIMERECON_NONCES_PER_SECOND", 1000, least=1)
GRACE_SECONDS = variables.number("PRIMERECON_GRACE_SECONDS", 300)
READ_BACK_SECONDS = variables.number("PRIMERECON_READ_BACK_SECONDS", 60, least=1)
POLL_OVERLAP_SECONDS = variables.number("PRIMERECON_POLL_OVERLAP_SECONDS", 600)
STREAM_LOOKBACK_HOURS = variables.number("PRIMERECON_STREAM_LOOKBACK_HOURS", 72)
STREAM_SESSION_SECONDS = variables.number("PRIMERECON_STREAM_SESSION_SECONDS", 6 * 3600)
