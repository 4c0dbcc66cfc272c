from settlement.db import execute, fetch
from tests.imports.support import Desk, trade


def rows_expected(desk):
    [([plan],)] = fetch(
        f"EXPLAIN (FORMAT JSON) SELECT FROM mirror_trade WHERE account_id = {desk.account.pk}",
    )
    return plan["Plan"]["Plan Rows"]


def test_the_checks_tell_the_planner_of_an_account_that_it_has_never_seen(db):
    Desk("old").trades(*(trade(f"O{number}") for number in range(100)))
    execute("ANALYZE mirror_trade")
    new = Desk("new")
    new.trades(*(trade(f"N{number}") for number in range(600)))
    assert rows_expected(new) == 1

    new.breaks()

    assert rows_expected(new) == 600
