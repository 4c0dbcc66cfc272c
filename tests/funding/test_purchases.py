from decimal import Decimal

from hypothesis import given, settings
from hypothesis import strategies as st

from kraken_gateway.orders.checks import check_order
from kraken_gateway.orders.order import Order
from kraken_gateway.records import Level, OrderBook, Pair
from settlement.funding.purchases import price_purchase

SIZES = {"tick_size": Decimal("0.5"), "ordermin": Decimal("0.05"), "costmin": Decimal(10)}
PAIR = Pair(
    code="AB",
    altname="AB",
    wsname="A/B",
    base="A",
    quote="B",
    pair_decimals=1,
    lot_decimals=2,
    **SIZES,
)
BOOK = OrderBook(
    bids=(Level(Decimal(99), Decimal(1)), Level(Decimal(90), Decimal(5))),
    asks=(Level(Decimal(101), Decimal(1)), Level(Decimal(110), Decimal(5))),
)


def priced(side, wanted, budget=10**6, leeway=0):
    return price_purchase(
        PAIR,
        BOOK,
        side,
        wanted=Decimal(wanted),
        budget=Decimal(budget),
        leeway=Decimal(leeway),
    )


def test_a_buy_walks_the_book_and_counts_the_fee():
    purchase = priced("buy", "1.991")
    assert (purchase.quantity, purchase.limit_price) == (2, 110)
    assert purchase.cost == Decimal("11.844")  # 211 against 200 at the middle, and 0.4% of 211


def test_a_sale_brings_what_is_wanted_after_the_fee():
    purchase = priced("sell", 99)
    assert (purchase.quantity, purchase.limit_price, purchase.brings) == (
        Decimal("1.11"),
        90,
        Decimal("99.5004"),
    )


def test_a_small_need_is_raised_to_the_minimum():
    assert priced("buy", "0.001").quantity == Decimal("0.1")


def test_the_budget_and_the_book_bound_the_order():
    assert priced("buy", 3, budget=51).quantity == Decimal("0.5")
    assert priced("buy", 50).quantity == 6
    assert priced("buy", 3, budget=5) is None


@settings(derandomize=True, deadline=None)
@given(st.sampled_from(["buy", "sell"]), *[st.decimals("0.001", 900, places=3)] * 2)
def test_every_order_is_sendable_and_within_its_budget(side, wanted, budget):
    if purchase := priced(side, wanted, budget, leeway="0.02"):
        order = Order(
            side=side,
            order_type="limit",
            quantity=purchase.quantity,
            limit_price=purchase.limit_price,
        )
        assert check_order(order, PAIR, "rest") == []
        assert purchase.takes <= budget
