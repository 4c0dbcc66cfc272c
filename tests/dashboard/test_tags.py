from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal

import pytest
from django.utils.html import strip_tags

from settlement.dashboard.presenters.amounts import sentence
from settlement.dashboard.templatetags.dashboard import age, amount, badge, fields, moment


@pytest.mark.parametrize(
    ("value", "shown"),
    [
        (
            "-99999999999999999999.999999999999999999",
            "-99,999,999,999,999,999,999.999999999999999999",
        ),
        ("1E-18", "0.000000000000000001"),
        ("1E+3", "1,000.00"),
        ("-0.5000", "-0.50"),
        ("-0.000", "0.00"),
    ],
)
def test_amounts_keep_every_digit(value, shown):
    assert strip_tags(amount(Decimal(value), "BTC")) == f"{shown} BTC"


def test_a_sentence_regroups_its_amounts_and_nothing_else():
    written = "Pay 32012.8000 USD for 1700.50-a, v1.2 or 10.0.0.1, not -1000.5."
    assert sentence(written) == "Pay 32,012.80 USD for 1700.50-a, v1.2 or 10.0.0.1, not -1,000.50."


def test_a_sentence_leaves_the_reason_for_a_halt_as_it_was_typed():
    written = "Pay 1000.5 USD. Writes are halted: ticket 1234.5 is open"
    assert sentence(written) == "Pay 1,000.50 USD. Writes are halted: ticket 1234.5 is open"


def test_a_float_is_never_shown_as_an_amount():
    with pytest.raises(TypeError):
        amount(0.1)


def test_times_name_their_zone(clock):
    assert (
        strip_tags(moment(datetime(2026, 3, 1, 1, tzinfo=timezone(timedelta(hours=2)))))
        == "28 Feb 2026, 23:00:00 UTC"
    )
    assert strip_tags(age(datetime(2026, 12, 1, 8, 55, tzinfo=UTC))) == "5 min ago"
    assert strip_tags(age(datetime(2026, 12, 1, 11, 30, tzinfo=UTC))) == "in 2 h"


def test_what_kraken_invents_is_shown_as_text():
    assert "&lt;b&gt;" in badge("<b>")
    assert "&lt;b&gt;" in amount("1", "<b>")
    assert "<b>" not in fields({"<b>": {"<b>": ["<b>"]}})
