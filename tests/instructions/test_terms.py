"""Changing what decides that a leg is proven, or that records match, takes two admins."""

from types import SimpleNamespace

import pytest

from accounts.access import SERVICE
from accounts.errors import Conflict, Forbidden
from accounts.models import User
from accounts.policy import Policy, parse_policy
from accounts.terms import parse_terms
from settlement.instructions.controls import approve_controls, change_controls
from settlement.instructions.controls_diff import loosenings
from tests.world import person

PRECISION = SimpleNamespace(listed={"USD": 4}, decimals=lambda asset: 4)


def loosens(old, new):
    return bool(loosenings((Policy(), parse_terms(old)), (Policy(), parse_terms(new)), PRECISION))


@pytest.mark.parametrize(
    ("terms", "there", "back"),
    [
        ({"fees_netted": False}, True, True),
        ({"transfer_id_is_refid": False}, True, True),
        ({"quote_sized_side": "base"}, True, True),
        ({"book_window_seconds": 5}, True, True),
        ({"leg_decimals": {"USD": 2}}, True, False),
        ({"leg_decimals": {"USD": 8}}, False, True),
        ({"leg_decimals": {"NEW": 8}}, True, True),
        ({"leg_tolerance_units": "0"}, False, True),
    ],
)
def test_only_a_term_that_can_do_nothing_but_tighten_needs_no_second_admin(terms, there, back):
    assert (loosens({}, terms), loosens(terms, {})) == (there, back)


def test_a_setting_that_is_not_known_to_tighten_loosens():
    class Later(Policy, frozen=True, kw_only=True):
        novelty: int = 5

    terms = parse_terms({})
    assert loosenings((Later(), terms), (Later(novelty=4), terms)) == [
        "novelty changes from 5 to 4.",
    ]
    limited, free = (
        parse_policy({"transfers": {"max_value": "1", "max_daily_value": most}})
        for most in ("9", None)
    )
    assert (
        len(loosenings((limited, terms), (free, terms))),
        loosenings((free, terms), (limited, terms)),
    ) == (1, [])


def test_the_second_admin_is_told_what_a_term_frees_and_the_break_names_the_version(make_world):
    world = make_world(fees_netted=False)
    world.firm.prime_trade(
        "BTC-USD",
        "buy",
        quantity="0.5",
        price="64000",
        fee="-2000",
        fee_asset="USD",
    )
    batch = world.open_batch()
    held = world.account.breaks.get(status="open")

    version = change_controls(
        actor=world.admin,
        account=world.account,
        terms={"fees_netted": False},
    )

    _, leg, breaks = version.loosens
    assert (version.state, batch.kraken_id in leg, f"#{held.pk} " in breaks) == (
        "proposed",
        True,
        True,
    )
    approve_controls(actor=person("second", "admin"), version=version)
    world.run("reconcile.run")
    assert f"by admin and second, in version {version.pk} " in held.notes.get(action="closed").text


def test_a_proposal_binds_the_hands_behind_it_and_needs_its_proposer_still(world):
    second, third = person("second", "admin"), person("third", "admin")
    proposer = User.objects.filter(username="admin")
    proposer.update(credentials_set_by=[second.user.pk])
    version = change_controls(
        actor=world.admin,
        account=world.account,
        terms={"fees_netted": False},
    )
    proposer.update(credentials_set_by=[third.user.pk])
    for actor in (second, third):
        with pytest.raises(Forbidden, match="second person"):
            approve_controls(actor=actor, version=version)

    proposer.update(credentials_set_by=[], role="approver")
    with pytest.raises(Conflict, match="no longer an admin"):
        approve_controls(actor=third, version=version)


def test_the_command_line_is_no_second_admin(world):
    version = change_controls(
        actor=world.admin,
        account=world.account,
        terms={"fees_netted": False},
    )

    with pytest.raises(Forbidden):
        approve_controls(actor=SERVICE, version=version)
