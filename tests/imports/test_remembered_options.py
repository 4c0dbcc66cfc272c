"""What one person has the account remember must not hide a break in a colleague's books."""

import pytest

from settlement.events.catalogue import TOPIC_OF
from settlement.events.models import Event
from settlement.imports.options import remembered_options, set_options
from tests.imports.support import Desk, as_csv, row, trade
from tests.reconcile.test_evidence import RIGHT, WRONG, only
from tests.reconcile.test_workflow import act, refused
from tests.world import person


@pytest.fixture
def firm(transactional_db):
    firm = Desk()
    firm.trades(trade("T", fee="1"))
    return firm


def choose(firm, who="admin", **options):
    return set_options(actor=person(who), account=firm.account, options=options)


def told():
    return list(Event.objects.filter(type="import.options_changed").order_by("id"))


@pytest.mark.parametrize(
    ("alias", "symbol"),
    [
        ({"EUR": "USD"}, "BTC-EUR"),
        ({" usdt": "ZUSD"}, "BTC-USDT"),
        ({"ETH/USD": "BTC/USD"}, "ETH/USD"),
        ({"XBTEUR": "XBTUSD"}, "XBTEUR"),
    ],
)
@pytest.mark.parametrize("route", ["upload", "options"])
def test_an_alias_between_two_of_krakens_names_is_not_remembered(firm, alias, symbol, route):
    if route == "upload":
        firm.book(row("A", **RIGHT), options={"aliases": alias})
    else:
        choose(firm, aliases=alias)
    firm.book(row("A", **RIGHT, symbol=symbol))
    assert firm.breaks() == [("book_mismatch", "A")]


def test_spellings_are_remembered(firm):
    aliases = {
        "XBT": "BTC",
        "BITCOIN": "BTC",
        "XBTUSD": "BTC/USD",
        "ETH": "ETH/USD",
        "GOLD": "PAXG",
    }
    assert choose(firm, aliases=aliases, columns={"Reference": "trade_id"})["aliases"] == aliases
    assert remembered_options(firm.account)["columns"] == {"Reference": "trade_id"}


@pytest.mark.parametrize(
    "columns",
    [{"ref": "ignore"}, {"REF": "order_id"}, {"trade_id": "ignore"}],
)
def test_a_hidden_id_is_read_again_in_the_next_file(firm, columns):
    choose(firm, columns=columns)
    firm.book(row("A", **RIGHT))
    firm.book(row("B", **RIGHT))
    assert firm.breaks() == [("book_duplicate", "T")]


def test_the_firms_own_header_for_an_id_stays_remembered(firm):
    firm.upload(as_csv([row("A")]).replace(b"ref,", b"Deal,"), options={"columns": {"Deal": "ref"}})
    assert choose(firm, columns={"Deal": "ignore"})["columns"] == {"Deal": "ref"}


def test_each_change_but_the_first_column_names_is_a_security_change(firm):
    firm.book(row("A"), options={"columns": {"Deal": "ref"}})
    firm.book(row("B"))
    assert told() == []

    firm.book(row("C"), options={"time_zone": "Asia/Tokyo"})
    for _ in range(2):
        choose(firm, **remembered_options(firm.account) | {"date_order": "dmy"})

    by_upload, by_route = told()
    assert (
        by_upload.summary
        == "operator changed how later files are read: time_zone from UTC to Asia/Tokyo."
    )
    assert by_route.data == {
        "by": "admin",
        "changes": [{"option": "date_order", "before": None, "after": "dmy"}],
    }
    assert TOPIC_OF[by_route.type] == "security_change"


def test_whoever_set_the_option_that_removed_the_evidence_cannot_accept_the_loss(firm):
    choose(firm, "admin", columns={"Note": "ignore"})
    content = as_csv([row("A", **WRONG) | {"desk": "OTC"}]).replace(b"fee_asset", b"fee_asset,desk")
    firm.upload(content)
    only(firm)

    choose(firm, "approver", columns={"Note": "ignore", "desk": "trade_id"})
    firm.upload(content)

    assert refused("approve_write_off", "approver", only(firm)) == "own_request"
    assert act("approve_write_off", "admin", only(firm)) == 1
