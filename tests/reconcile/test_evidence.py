"""One person cannot make a difference in money go away, and honest corrections close their breaks
by themselves.
"""

from datetime import timedelta
from importlib import import_module

import pytest
from django.apps import apps

from accounts.models import User
from settlement.db import execute
from settlement.imports.manual_matches import match_by_hand, undo_match, unmatch
from settlement.imports.models import RememberedOptions
from settlement.imports.options import remembered_options, set_options
from settlement.imports.uploads import withdraw
from settlement.reconcile.breaks.store import record
from settlement.reconcile.completeness import Completeness
from settlement.reconcile.run import reconcile
from tests.imports.support import Desk, as_csv, at, row, trade
from tests.reconcile import desk as files
from tests.reconcile.test_workflow import act, refused
from tests.world import person

RIGHT = {"trade_id": "T", "amount": "100", "fee": "1"}
WRONG = RIGHT | {"fee": "900"}
RELEASED = import_module("settlement.reconcile.migrations.0005_released_breaks")


@pytest.fixture
def firm(transactional_db):
    firm = Desk()
    firm.trades(trade("T", fee="1"))
    return firm


def only(firm, kind="book_mismatch", **filters):
    reconcile(firm.account)
    return firm.account.breaks.get(kind=kind, **filters)


def take_back(firm, upload, who="operator"):
    withdraw(actor=person(who), upload=upload, reason="Wrong file")


def by_hand(firm):
    return {"actor": firm.operator, "reason": "Asked the trader"}


def facts(one):
    return one.pk, one.status, one.present, one.opened_at, one.severity, one.difference, one.figures


def other_trade(firm, upload):
    firm.trades(trade("U", fee="900"))
    match_by_hand(row=firm.row("A"), trade_id="U", **by_hand(firm))


REMOVALS = {
    "withdrawn": take_back,
    "ignored": lambda firm, upload: firm.book(
        row("A", **WRONG),
        options={"columns": {"fee": "ignore"}},
    ),
    "blank": lambda firm, upload: firm.book(row("A", **WRONG | {"fee": ""})),
    "another id": lambda firm, upload: firm.book(
        row("A", **WRONG | {"trade_id": "X", "time": 10**7}),
    ),
    "another ref": lambda firm, upload: (
        firm.book(row("B", **RIGHT | {"fee": ""})),
        take_back(firm, upload),
    ),
    "unmatched": lambda firm, upload: unmatch(row=firm.row("A"), **by_hand(firm)),
    "matched elsewhere": other_trade,
}


@pytest.mark.parametrize("how", ["withdrawn", "ignored", "blank"])
def test_a_colleagues_books_are_checked_before_they_can_be_removed(firm, how):
    upload = firm.book(row("A", **WRONG))
    firm.operator = person("colleague", "operator")

    REMOVALS[how](firm, upload)

    held = only(firm)
    assert (held.status, held.present, abs(held.difference)) == ("open", True, 899)


@pytest.mark.parametrize("how", REMOVALS)
def test_a_break_whose_evidence_goes_stays_as_it_was_and_names_who_did_it(firm, how):
    upload = firm.book(row("A", **WRONG))
    before = only(firm)

    REMOVALS[how](firm, upload)

    after = only(firm)
    assert facts(after) == facts(before)
    assert (after.evidence_removed_by, after.write_off_requested_by) == (
        "operator",
        firm.operator.user,
    )
    assert refused("resolve", "operator", after, reason="timing") == "needs_write_off"
    reconcile(firm.account, full=True)
    # the checks see the second file before the first is withdrawn
    removals = 2 if how == "another ref" else 1
    assert files.actions(after) == ["opened", *["not_compared"] * removals]


def test_falling_back_to_a_version_without_the_figure_is_no_agreement(firm):
    firm.book(row("A", **RIGHT | {"fee": ""}))
    upload = firm.book(row("A", **WRONG))
    only(firm)
    take_back(firm, upload)
    assert "no longer give the fee" in only(firm, status="open").not_compared


@pytest.mark.parametrize(
    ("kraken", "first", "then", "status"),
    [
        ({"price": "0.79816"}, {"price": "0.7984"}, {"price": "0.798"}, "open"),
        ({"price": "0.79816"}, {"price": "0.9984"}, {"price": "0.798"}, "resolved"),
        ({"fee": "0.264"}, {"fee": "0.261"}, {"fee": "0.26"}, "open"),
        ({"fee": "0.264"}, {"fee": "0.415"}, {"fee": "0.26"}, "resolved"),
        ({"fee": "1"}, {"fee": "1", "fee_asset": "BTC"}, {"fee": "1"}, "open"),
        ({}, {"amount": "900"}, {}, "open"),
    ],
)
def test_coarser_figures_close_a_break_only_if_they_correct_it(
    transactional_db,
    kraken,
    first,
    then,
    status,
):
    firm = Desk()
    firm.trades(trade("T", **kraken))
    firm.book(row("A", trade_id="T", **first))
    only(firm)
    firm.book(row("A", trade_id="T", **then))
    assert only(firm).status == status


def test_a_figure_that_is_dropped_stays_beside_one_that_still_differs(firm):
    firm.book(row("A", **WRONG | {"amount": "101"}))
    before = only(firm)
    firm.book(row("A", **RIGHT | {"amount": "101", "fee": ""}))
    assert facts(only(firm)) == facts(before)
    firm.book(row("A", **RIGHT | {"fee": ""}))
    assert only(firm).status == "open"


def test_only_someone_independent_of_requester_and_remover_accepts_the_loss(firm):
    upload = firm.book(row("A", **WRONG))
    only(firm)
    take_back(firm, upload, "admin")
    held = only(firm)
    act("request_write_off", "operator", held, text="Another firm's file")
    puppet = person("puppet", "approver").user
    User.objects.filter(pk=puppet.pk).update(credentials_set_by=[person("admin").user.pk])

    assert refused("approve_write_off", "admin", held) == "own_request"
    assert refused("approve_write_off", "puppet", held) == "not_independent"
    act("approve_write_off", "approver", held)
    reconcile(firm.account, full=True)
    assert only(firm).status == "written_off"

    firm.book(row("A", **WRONG))
    assert (only(firm).status, only(firm).not_compared) == ("open", "")


def test_a_request_binds_the_hands_behind_it_and_needs_its_requester_still(firm):
    firm.book(row("A", **WRONG))
    held, requester = only(firm), User.objects.filter(username="operator")
    requester.update(credentials_set_by=[person("admin").user.pk])
    act("request_write_off", "operator", held, text="Dust")
    requester.update(credentials_set_by=[person("approver").user.pk])
    assert {refused("approve_write_off", who, held) for who in ("admin", "approver")} == {
        "not_independent",
    }
    requester.update(credentials_set_by=[], role="viewer")
    assert refused("approve_write_off", "approver", held) == "requester_lost_role"


@pytest.mark.parametrize("ref", ["A", "B"])
@pytest.mark.parametrize("withdrawn_first", [True, False])
def test_the_right_file_closes_the_break_and_is_named(firm, ref, withdrawn_first):
    wrong = firm.book(row("A", **WRONG))
    held = only(firm)
    steps = [lambda: take_back(firm, wrong), lambda: firm.book(row(ref, **RIGHT), name="right.csv")]
    for step in steps if withdrawn_first else reversed(steps):
        step()
        reconcile(firm.account)

    assert (firm.breaks(), only(firm).reason, only(firm).not_compared) == ([], "data_agrees", "")
    assert "(right.csv), sent by operator" in held.notes.last().text


def test_a_break_returns_when_the_books_that_closed_it_are_withdrawn_too(firm):
    wrong = firm.book(row("A", **WRONG))
    only(firm)
    right = firm.book(row("A", **RIGHT))
    assert firm.breaks() == []
    take_back(firm, wrong), take_back(firm, right)
    assert firm.breaks() == [("book_mismatch", "A")]


@pytest.mark.parametrize(
    "slip",
    [{"time": 3600}, {"quantity": "2"}, {"ref": "typo", "trade_id": "X"}],
)
def test_a_row_whose_correction_has_another_identity_closes_its_break(firm, slip):
    wrong = firm.book(row(**slip))
    assert len(firm.breaks()) == 2
    take_back(firm, wrong)
    assert len(firm.breaks()) == 2
    firm.book(row())
    assert firm.breaks() == []


def test_a_row_that_kraken_lacks_cannot_be_passed_through_another_trade(firm):
    upload = firm.book(row("A", trade_id="X", quantity="3000"))
    firm.breaks()
    match_by_hand(row=firm.row("A"), trade_id="T", **by_hand(firm))
    assert (firm.breaks(), only(firm, "missing_at_kraken").reason) == (
        [("book_mismatch", "A")],
        "replaced",
    )
    take_back(firm, upload)
    firm.book(row("B", **RIGHT))
    assert firm.breaks() == [("missing_at_kraken", "A")]


def test_late_records_and_cancelled_trades_close_their_breaks(firm):
    firm.trades(trade("C", time=5))
    first = firm.book(row("L", trade_id="L"), row("D", trade_id="D"))
    assert len(firm.breaks()) == 4
    firm.trades(trade("L"), *(trade(one, revision=1, status="cancelled") for one in "CD"))
    firm.book(row("A", **RIGHT), row("L", trade_id="L"))
    take_back(firm, first)
    assert firm.breaks() == []
    assert set(firm.account.breaks.values_list("reason", flat=True)) == {"data_agrees"}


def test_breaks_in_their_grace_or_set_aside_outlive_their_evidence(firm, clock):
    clock.move_to(at(10))
    upload = firm.book(row("A", **WRONG), row("G", trade_id="X"))
    firm.trades(trade("U", time=5))
    act("resolve", "operator", only(firm), reason="timing")
    assert len(firm.breaks("waiting")) == 2

    take_back(firm, upload)

    assert firm.breaks() == [("book_mismatch", "A")]
    clock.shift(400)
    assert firm.breaks() == [
        ("book_mismatch", "A"),
        ("missing_at_kraken", "G"),
        ("missing_in_books", "U"),
    ]
    assert set(firm.account.breaks.values_list("evidence_removed_by", flat=True)) == {"operator"}


def test_a_later_time_gives_a_row_no_longer_grace(firm, clock):
    clock.move_to(at(10))
    firm.book(row("A", **RIGHT), row("G", trade_id="X"))
    firm.breaks()
    firm.book(row("G", trade_id="X", time=90_000))
    clock.shift(400)
    assert firm.breaks() == [("missing_at_kraken", "G")]


def test_nothing_that_one_person_does_renews_age_or_reprieve(firm, clock):
    firm.book(row("A", **WRONG))
    first = only(firm)
    act("resolve", "operator", first, reason="timing")
    clock.shift(timedelta(days=3, minutes=1))
    severity = only(firm).severity

    parted = unmatch(row=firm.row("A"), **by_hand(firm))
    for kind in ("missing_in_books", "missing_at_kraken"):
        assert only(firm, kind).opened_at == first.opened_at
        assert (
            refused("resolve", "operator", only(firm, kind), reason="timing") == "needs_write_off"
        )
    undo_match(match=parted, **by_hand(firm))
    for figures in (WRONG | {"fee": "901"}, RIGHT, WRONG | {"fee": "902"}):
        reconcile(firm.account)
        firm.book(row("A", **figures))

    assert (only(firm).opened_at, only(firm).severity, only(firm).write_off_reason) == (
        first.opened_at,
        severity,
        "",
    )
    assert refused("resolve", "operator", only(firm), reason="timing") == "needs_write_off"


def test_books_that_change_during_a_check_leave_its_verdicts_to_the_next(firm, monkeypatch):
    upload = firm.book(row("A", **WRONG))
    only(firm)
    take_back(firm, upload)
    later = []

    def racing(context, name, outcome):
        if name == "books" and not later:
            outcome = type(outcome)(**vars(outcome) | {"findings": list(outcome.findings)})
            later.append(firm.book(row("B", **WRONG)))
        return record(context, name, outcome)

    monkeypatch.setattr("settlement.reconcile.run.record", racing)
    reconcile(firm.account)
    take_back(firm, later[0])
    assert ("book_mismatch", "A") in firm.breaks()


@pytest.mark.parametrize("columns", [{"fee": "ignore"}, {"FEE": "order_id"}, {"order_id": "fee"}])
@pytest.mark.parametrize("route", ["upload", "options", "release"])
def test_a_hidden_fee_is_compared_again_the_next_day(firm, columns, route):
    if route == "upload":
        firm.book(row("Z", trade_id="Z"), options={"columns": columns})
    elif route == "options":
        set_options(actor=firm.operator, account=firm.account, options={"columns": columns})
    else:
        RememberedOptions.objects.create(account=firm.account, options={"columns": columns})
    firm.book(row("A", **WRONG))
    assert only(firm).status == "open"


def test_the_firms_own_header_for_a_figure_stays_remembered(firm):
    def send(ref, **columns):
        firm.upload(
            as_csv([row(ref)]).replace(b",fee,", b",Gebuehr,"),
            options={"columns": columns},
        )

    send("A", Gebuehr="fee")
    send("B", GEBUEHR="ignore", Gebuehr="ignore")
    assert set_options(actor=firm.operator, account=firm.account, options={})["columns"] == {
        "Gebuehr": "fee",
    }

    RememberedOptions.objects.update(options={"columns": {"Gebuehr": "ignore"}})
    import_module("settlement.imports.migrations.0006_figure_headers").restore_figure_headers(
        apps,
        None,
    )
    assert remembered_options(firm.account)["columns"] == {"Gebuehr": "fee"}


def test_a_released_break_is_followed_after_the_upgrade(firm):
    firm.book(row("A", **WRONG))
    before = only(firm)
    firm.account.breaks.update(involves=[], key="book_mismatch:ref:A::USD")
    execute(RELEASED.INVOLVED)
    assert (only(firm).key, sorted(only(firm).involves)) == (before.key, before.involves)


def test_a_conflict_in_money_is_no_matter_of_records(desk):
    conflict = (
        desk.trades(files.prime("A", amount="640000"))
        .trades(files.prime("A", amount="460000"))
        .only()
    )
    assert refused("resolve", "operator", conflict, reason="record_only") == "needs_write_off"

    desk.account.breaks.update(status="resolved", reason="record_only")
    execute(RELEASED.REOPENED)
    assert desk.open() == [conflict]


def test_a_batch_conflict_is_about_records_only_if_no_leg_ever_differed(desk):
    def batch(id, trade_id, amount):
        desk.batch([trade_id], files.leg("USD", amount), id=id)

    for id, amounts in (("B1", ["-1", "-1"]), ("B2", ["-1", "-9", "-1"])):
        for place, amount in enumerate(amounts):
            batch(id, f"{id}-{place}", amount)
    harmless, in_money = desk.open(kind="record_conflict")
    assert refused("resolve", "operator", in_money, reason="record_only") == "needs_write_off"
    assert act("resolve", "operator", harmless, reason="record_only") == 1


def test_a_break_does_not_close_because_a_source_can_no_longer_be_read(desk):
    desk.trades(files.prime("A")).batch(["gone"], files.leg("USD", "-1")).rows(
        files.entry("L1", "USD", -5),
    )
    before = desk.open(kind__in=["batch_trade_missing", "ledger_unexplained"])
    reconcile(desk.account, completeness=Completeness.of_files({"ledger"}))
    held = desk.account.breaks.filter(status="open").exclude(not_compared="")
    assert (len(before), list(held.order_by("kind"))) == (2, before)


def test_a_leg_that_can_no_longer_be_proven_keeps_its_mismatch(desk):
    sized = files.prime("A", Currency="USD", AmountCurrency="BTC", quantity="60000", amount="1")
    desk.set_terms(quote_sized_side="base").trades(sized).batch(
        ["A"],
        files.leg("BTC", "1"),
        files.leg("USD", "-9"),
    )
    wrong = desk.only(kind="leg_mismatch")
    desk.set_terms().run(full=True)
    assert "can no longer be compared" in desk.only(pk=wrong.pk).not_compared


def test_a_double_booking_closes_on_the_file_that_replaced_its_own(firm):
    wrong = firm.book(row("A", **RIGHT), row("B", **RIGHT))
    twice = only(firm, "book_duplicate")
    firm.book(row("A", **RIGHT), name="right.csv")
    take_back(firm, wrong)
    assert firm.breaks() == []
    assert all(
        part in twice.notes.last().text
        for part in ("(right.csv), sent by", "withdrawn by operator")
    )


def test_a_trade_that_kraken_moves_to_another_asset_has_one_break(firm):
    firm.book()
    firm.breaks()
    firm.trades(trade("T", revision=1, symbol="BTC-EUR"))
    assert firm.breaks() == [("missing_in_books", "T")]


def test_a_reporting_currency_with_no_price_makes_no_break_less_severe(firm):
    firm.book(row("A", **RIGHT | {"fee": "2000000"}))
    assert only(firm).severity == "critical"
    firm.account.reporting_currency = "JPY"
    firm.account.save()
    reconcile(firm.account, full=True)
    assert (only(firm).value, only(firm).severity) == (None, "critical")


def test_a_mismatch_cannot_be_passed_through_a_double_booking(firm):
    wrong = firm.book(row("A", **WRONG))
    before = only(firm)
    firm.book(row("B", **RIGHT | {"fee": ""}))
    assert firm.breaks() == [("book_duplicate", "T"), ("book_mismatch", "A")]
    take_back(firm, wrong)
    assert facts(only(firm)) == facts(before)
