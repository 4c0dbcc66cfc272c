import os
from urllib.parse import urlsplit

import pytest
from django.db import connection


@pytest.mark.django_db
def test_tests_run_in_a_throwaway_postgresql_database():
    with connection.cursor() as cursor:
        cursor.execute("SELECT current_database()")
        assert cursor.fetchone()[0].startswith("primerecon_scratch_")


@pytest.mark.parametrize("name", ["REST", "FUTURES", "PRIME_WS", "WS"])
def test_kraken_addresses_point_at_loopback(name):
    assert urlsplit(os.environ[f"KRAKEN_{name}_URL"]).hostname == "127.0.0.1"
