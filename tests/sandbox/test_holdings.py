"""Credit lines, tokenized holdings and balances that earn automatically."""

from decimal import Decimal

import pytest


def rows(spot, kind):
    return sorted(
        (row["asset"], Decimal(row["amount"]))
        for row in spot("Ledgers", type=kind)["ledger"].values()
    )


def test_a_credit_line_is_listed_and_pays_for_nothing(firm, spot):
    firm.grant_credit("EUR", "5000", used="20")

    figures = {name: Decimal(figure) for name, figure in spot("BalanceEx")["ZEUR"].items()}
    assert (figures, firm.balance("EUR")) == (
        {"balance": 0, "hold_trade": 0, "credit": 5000, "credit_used": 20},
        0,
    )


def test_a_tokenized_balance_has_a_suffix_and_its_ledger_rows_have_none(firm, spot):
    firm.deposit("AAPLx", "500")
    assert (set(spot("BalanceEx")), ("AAPLx", 500) in rows(spot, "deposit")) == (
        {"ZUSD", "AAPLx.T"},
        True,
    )

    firm.behave(suffixes_tokenized=False)
    assert set(spot("Balance")) == {"ZUSD", "AAPLx"}


@pytest.mark.parametrize(
    ("booked", "debits"),
    [(True, [("USD.F", -22000), ("ZUSD", -10000)]), (False, [("ZUSD", -32000)])],
)
def test_a_leg_takes_what_the_plain_balance_lacks_from_the_earning_one(firm, spot, booked, debits):
    firm.auto_earn("USD", "990000", booked=booked)
    firm.prime_trade("BTC-USD", "buy", "0.5", "64000")
    spot.settle(spot.create()["id"])

    listed = spot("Balance")
    assert (listed["ZUSD"], listed["USD.F"]) == ("0.0000", "968000.0000")
    assert [row for row in rows(spot, "transfer") if -990000 < row[1] < 0] == debits
    assert [one["lock_type"]["type"] for one in spot("Earn/Strategies")["items"]] == ["flex"]
    with pytest.raises(ValueError, match="cannot move"):
        firm.auto_earn("USD", "1", booked=booked)
