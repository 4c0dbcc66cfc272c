"""Keeps the list of safeguards in step with the code, between runs of the slower command."""

import pytest

from tests.safeguards.catalogue import ROOT, safeguards


@pytest.mark.parametrize("safeguard", safeguards(), ids=lambda safeguard: safeguard.name)
def test_each_listed_safeguard_and_its_test_exist(safeguard):
    source = (ROOT / safeguard.file).read_text()
    test_file, _, test_name = safeguard.test.partition("::")

    assert safeguard.removed_from(source) != source
    assert f"def {test_name.partition('[')[0]}(" in (ROOT / test_file).read_text()
