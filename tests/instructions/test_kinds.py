"""The registry of instruction kinds agrees with the lists that cannot be derived from it."""

from settlement.api.resources import funding, instructions
from settlement.instructions import limits
from settlement.instructions.kinds import KINDS, Family, kinds_in
from settlement.instructions.kinds.orders.limits import LimitedOrders
from settlement.instructions.kinds.transfers.base import Transfer
from settlement.instructions.models import Instruction


def handled_by(base):
    return {name for name, kind in KINDS.items() if issubclass(kind.handler, base)}


def test_every_kind_has_a_record():
    assert set(KINDS) == set(Instruction.Kind)


def test_every_order_and_transfer_counts_towards_a_daily_limit():
    assert set(limits.ORDERS) == handled_by(LimitedOrders)
    assert set(limits.TRANSFERS) == handled_by(Transfer) == set(kinds_in(Family.TRANSFERS))


def test_the_api_has_a_body_for_every_kind_of_settlement_and_transfer():
    assert set(instructions.KINDS) == set(kinds_in(Family.SETTLEMENT))
    assert set(funding.KINDS) == set(kinds_in(Family.TRANSFERS))
