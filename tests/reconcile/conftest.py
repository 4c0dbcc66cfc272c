import pytest

from tests.reconcile.desk import Desk


@pytest.fixture
def desk(db, tmp_path):
    return Desk(tmp_path)
