"""Where funds could come from. Each source gives offers; the plan chooses among them."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

from django.db.models import Q

from accounts.access import Actor
from accounts.models import Account, Credential, Role
from kraken_gateway.errors import KrakenError
from kraken_gateway.fields import ZERO
from settlement.funding.forecast import forecast_for
from settlement.funding.models import CoverStep, Subaccount
from settlement.funding.projection import project
from settlement.funding.readings import read_earn, read_futures
from settlement.jobs.registry import Postpone
from settlement.mirror.connection import Kraken
from settlement.mirror.key_lease import Priority
from settlement.orders.connection import Futures, has_futures_key

PLANNING = Priority(headroom=3, patience_seconds=8)
UNREADABLE = (KrakenError, Postpone)
Source = CoverStep.Source


@dataclass(frozen=True)
class Offer:
    source: Source
    name: str
    available: Decimal | None  # None where the source cannot be read
    obstacle: str = ""
    wait_seconds: int = 0
    wait_varies: bool = False
    sender: Account | None = None  # whose key and limits a transfer from here would use
    purpose: str = Credential.Purpose.TRANSFER
    figures: dict[str, Any] = field(default_factory=dict)


def unreadable(source: Source, name: str, why: object) -> Offer:
    return Offer(source, name, None, f"It cannot be read: {why}")


def account_offers(actor: Actor, account: Account, asset: str) -> list[Offer]:
    """Its subaccounts, the richest first; or for a subaccount, its master."""
    links = Subaccount.objects.filter(Q(master=account) | Q(connected=account)).select_related(
        "master",
        "connected",
    )
    offers = [_account_offer(actor, account, link, asset) for link in links.order_by("id")]
    return sorted(offers, key=lambda offer: -(offer.available or ZERO))


def _account_offer(actor: Actor, account: Account, link: Subaccount, asset: str) -> Offer:
    inwards = link.master == account
    other = link.connected if inwards else link.master
    name = f"subaccount {link.name}" if inwards else "the master account"
    if other is None:
        return unreadable(
            Source.ACCOUNT,
            name,
            "it is not connected here, so its balances are not known.",
        )
    if not actor.may(Role.OPERATOR, other):
        return unreadable(Source.ACCOUNT, name, "that needs the operator role on it.")
    project(other)
    forecast = forecast_for(other)
    if forecast.funds.read_at is None or other.paused_reason:
        return unreadable(
            Source.ACCOUNT,
            name,
            "it is paused, or we have no balances from Kraken for it.",
        )
    figures = {"subaccount_id": link.pk, "direction": "to_master" if inwards else "to_subaccount"}
    obstacle = "It is halted." if other.halted_reason else ""
    return Offer(
        Source.ACCOUNT,
        name,
        forecast.line(asset).spare,
        obstacle,
        sender=link.master,
        figures=figures,
    )


def earn_offers(account: Account, asset: str) -> Iterator[Offer]:
    """The quickest first."""
    try:
        with Kraken(account, PLANNING) as kraken:
            holdings = read_earn(account, kraken, asset)
    except UNREADABLE as error:
        yield unreadable(Source.EARN, "Earn", error)
        return
    for holding in sorted(holdings, key=lambda one: (one.release_seconds, one.key)):
        charged = (
            "It charges a fee whose unit Kraken does not state, so it cannot be priced."
            if holding.fee
            else ""
        )
        yield Offer(
            Source.EARN,
            f"Earn strategy {holding.key}",
            holding.available,
            holding.obstacle or charged,
            holding.release_seconds,
            holding.release_varies,
            sender=account,
            figures={"strategy": holding.key, "within_seconds": holding.release_seconds},
        )


def futures_offers(account: Account, asset: str) -> Iterator[Offer]:
    purpose = Credential.Purpose.FUTURES
    if not has_futures_key(account):
        yield unreadable(Source.FUTURES, "the Futures wallet", "the account has no futures key.")
        return
    try:
        with Futures(account, PLANNING) as futures:
            holdings = read_futures(account, futures, asset)
    except UNREADABLE as error:
        yield unreadable(Source.FUTURES, "the Futures wallet", error)
        return
    for holding in holdings:
        name, figures = f"the Futures {holding.key} wallet", {"wallet": holding.key}
        yield Offer(
            Source.FUTURES,
            name,
            holding.available,
            sender=account,
            purpose=purpose,
            figures=figures,
        )
