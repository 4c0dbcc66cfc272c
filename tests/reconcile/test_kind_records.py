"""Every kind of break has a whole record, and what the record names exists."""

from dataclasses import MISSING, fields

import pytest
from django.utils.module_loading import import_string

from settlement.reconcile.kinds import Kind, NoRule, StopsPayment, Traits, kinds_where


@pytest.mark.parametrize("kind", Kind)
def test_a_kind_has_its_record(kind):
    traits = kind.traits

    assert (kind.value, traits.label) in Kind.choices
    assert set(traits.explained_by) <= set(Kind.values)
    if not isinstance(traits.cause, NoRule):
        assert callable(import_string(f"settlement.reconcile.causes.{traits.cause}"))
    if traits.lost_evidence:
        module = "settlement.reconcile.breaks.lost_evidence"
        assert callable(import_string(f"{module}.{traits.lost_evidence}"))


def test_no_field_of_the_record_can_be_left_out():
    assert all(one.default is one.default_factory is MISSING for one in fields(Traits))


def test_few_kinds_are_left_out_of_the_breaks_that_stop_a_payment():
    left_out = kinds_where(lambda traits: traits.stops_payment != StopsPayment.IF_ON_ITS_TRADES)

    assert left_out == ["batch_trade_missing", "trade_unbatched", "trade_changed"]
