import pytest

from tests.api.support import Caller


@pytest.fixture
def api(transactional_db):
    """`api("operator").post("accounts/firm/sync/")` calls with the token of someone in that
    role.
    """
    return Caller
