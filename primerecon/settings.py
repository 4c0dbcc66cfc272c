"""Settings come from the environment alone; docs/configuration.md lists them."""

import decimal
from pathlib import Path

import django_stubs_ext
import environ
from csp.constants import NONE, SELF

from primerecon.addresses import kraken_address

django_stubs_ext.monkeypatch()
env = environ.Env()

# Python rounds at 28 digits, even to negate. An amount has up to 38, and a product twice that.
decimal.DefaultContext.prec = decimal.getcontext().prec = 100

PACKAGE = Path(__file__).resolve().parent
SECRET_KEY = env.str("PRIMERECON_SECRET_KEY", default="")
ENCRYPTION_KEYS: list[str] = env.list("PRIMERECON_ENCRYPTION_KEYS", default=[])
ALLOWED_HOSTS = env.list("PRIMERECON_ALLOWED_HOSTS", default=["localhost", "127.0.0.1", "[::1]"])
DEMO: bool = env.bool("PRIMERECON_DEMO", default=False)
DEBUG = False

INSTALLED_APPS = [
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "django.contrib.postgres",
    "django.contrib.sessions",
    "django.contrib.messages",
    "django.contrib.staticfiles",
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
    "django.middleware.security.SecurityMiddleware",
    "settlement.api.errors.errors_as_json",
    "whitenoise.middleware.WhiteNoiseMiddleware",
    "csp.middleware.CSPMiddleware",
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.common.CommonMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.contrib.auth.middleware.LoginRequiredMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
    "django.middleware.clickjacking.XFrameOptionsMiddleware",
    "django_htmx.middleware.HtmxMiddleware",
]
ROOT_URLCONF = "primerecon.urls"
TEMPLATES = [
    {
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "DIRS": [PACKAGE / "templates", PACKAGE.parent / "templates"],  # in a wheel, and in a checkout
        "APP_DIRS": True,
        "OPTIONS": {
            "context_processors": [
                "django.template.context_processors.request",
                "django.contrib.auth.context_processors.auth",
                "django.contrib.messages.context_processors.messages",
            ]
        },
    }
]
STATIC_URL = "/static/"
WHITENOISE_USE_FINDERS = True
TIME_ZONE = "UTC"
USE_I18N = False

DATABASES = {"default": env.db_url("DATABASE_URL", default="postgres:///primerecon")}
DATABASES["default"] |= {"CONN_MAX_AGE": 300, "CONN_HEALTH_CHECKS": True}
# Keepalives free a vanished host's locks in about 35 seconds. Compiling a check's query costs more than it saves.
DATABASES["default"].setdefault("OPTIONS", {}).setdefault(
    "options", "-c tcp_keepalives_idle=20 -c tcp_keepalives_interval=5 -c tcp_keepalives_count=3 -c jit=off"
)
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
REDIS_URL: str = env.str("REDIS_URL", default="")
CELERY_BROKER_URL = REDIS_URL

AUTH_USER_MODEL = "accounts.User"
AUTH_PASSWORD_VALIDATORS = [
    {"NAME": "django.contrib.auth.password_validation.MinimumLengthValidator", "OPTIONS": {"min_length": 12}},
    {"NAME": "django.contrib.auth.password_validation.CommonPasswordValidator"},
]
LOGIN_URL = "login"
LOGIN_REDIRECT_URL = "/"
SESSION_COOKIE_AGE = 12 * 3600
CONTENT_SECURITY_POLICY = {
    "DIRECTIVES": {
        "default-src": [SELF],
        "img-src": [SELF, "data:"],
        "object-src": [NONE],
        "base-uri": [NONE],
        "frame-ancestors": [NONE],
        "form-action": [SELF],
    }
}

REST_FRAMEWORK = {
    "DEFAULT_AUTHENTICATION_CLASSES": ["settlement.api.authentication.BearerToken"],
    "DEFAULT_PERMISSION_CLASSES": ["settlement.api.authentication.Closed"],
    "DEFAULT_PARSER_CLASSES": ["settlement.api.wire.ExactParser"],
    "DEFAULT_RENDERER_CLASSES": ["settlement.api.wire.ExactRenderer"],
    "DEFAULT_CONTENT_NEGOTIATION_CLASS": "settlement.api.wire.FirstRenderer",
    "DEFAULT_SCHEMA_CLASS": "settlement.api.schema.RouteSchema",
    "EXCEPTION_HANDLER": "settlement.api.errors.answer_error",
}
SPECTACULAR_SETTINGS = {
    "TITLE": "primerecon",
    "DESCRIPTION": "Settlement and reconciliation for Kraken Prime. Amounts are exact decimal strings; times are UTC.",
    "VERSION": "1",
    "OAS_VERSION": "3.1.0",
    "SCHEMA_PATH_PREFIX": "/api/v1",
    "COMPONENT_SPLIT_REQUEST": True,
    "POSTPROCESSING_HOOKS": [],  # choices stay beside their fields, so two named `status` cannot collide
}

LOGGING = {
    "version": 1,
    "disable_existing_loggers": False,
    "formatters": {"plain": {"format": "%(asctime)s %(levelname)s %(name)s: %(message)s"}},
    "handlers": {"stderr": {"class": "logging.StreamHandler", "formatter": "plain"}},
    "root": {"handlers": ["stderr"], "level": env.str("PRIMERECON_LOG_LEVEL", default="WARNING")},
    "loggers": {
        "django.request": {"level": "ERROR"},
        "websockets": {"level": "WARNING"},  # its debug lines hold the signed headers
    },
}

_plain_hosts = env.list("PRIMERECON_PLAIN_HOSTS", default=[])
KRAKEN_REST_URL = kraken_address("KRAKEN_REST_URL", "https://api.kraken.com", _plain_hosts)
KRAKEN_PRIME_WS_URL = kraken_address("KRAKEN_PRIME_WS_URL", "wss://wss.prime.kraken.com/ws/v1", _plain_hosts)
KRAKEN_WS_URL = kraken_address("KRAKEN_WS_URL", "wss://ws-auth.kraken.com/v2", _plain_hosts)
KRAKEN_FUTURES_URL = kraken_address("KRAKEN_FUTURES_URL", "https://futures.kraken.com", _plain_hosts)
HISTORY_CALL_COST: int = env.int("PRIMERECON_HISTORY_CALL_COST", default=4)
NONCES_PER_SECOND: int = env.int("PRIMERECON_NONCES_PER_SECOND", default=1000)
GRACE_SECONDS: int = env.int("PRIMERECON_GRACE_SECONDS", default=300)
READ_BACK_SECONDS: int = env.int("PRIMERECON_READ_BACK_SECONDS", default=60)
POLL_OVERLAP_SECONDS: int = env.int("PRIMERECON_POLL_OVERLAP_SECONDS", default=600)
STREAM_LOOKBACK_HOURS: int = env.int("PRIMERECON_STREAM_LOOKBACK_HOURS", default=72)
STREAM_SESSION_SECONDS: int = env.int("PRIMERECON_STREAM_SESSION_SECONDS", default=6 * 3600)
