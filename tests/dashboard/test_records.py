import html
import re

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from accounts.models import Grant
from settlement.batches.models import Transfer
from settlement.instructions.decisions import cancel
from tests.dashboard.support import settling_pages, text, url
from tests.world import person


def link(response, rel):
    found = re.search(f'href="([^"]*)" rel="{rel}"', response.content.decode())
    return found and url("trades") + html.unescape(found[1])


def listed(response):
    return [trade.pk for trade in response.context["trades"].rows]


@pytest.mark.parametrize("by_id", [True, False])
def test_the_chain_can_be_walked_both_ways(world, batch, visit, by_id):
    if not by_id:
        world.set_controls(terms={"transfer_id_is_refid": False})
    world.pay(batch, "USD")
    world.catch_up(600)
    client, leg = visit(world.operator), world.leg(batch, "USD")
    leg_url = url("leg", batch.pk, leg.pk)
    entry_url = url("entry", leg.entry_links.get().entry_id)

    for address in [entry_url, *(url("trade", trade.pk) for trade in world.account.trades.all())]:
        assert f'"{address}"' in client.get(leg_url).content.decode()
        assert f'"{leg_url}"' in client.get(address).content.decode()
    for address in (leg_url, entry_url):
        assert ("Weak: by amount" in text(client.get(address))) != by_id
    assert len(listed(client.get(url("leg", batch.pk, world.leg(batch, "ETH").pk)))) == 1


def test_any_id_is_found(world, batch, visit):
    payment = world.pay(batch, "USD")
    world.catch_up(600)
    client, trade = visit(world.operator), world.account.trades.first()
    entry, transfer = world.account.ledger_entries.first(), Transfer.objects.get(leg=payment.leg)

    for query, address in [
        (f" {batch.kraken_id.lower()} ", url("batch", batch.pk)),
        (trade.trade_id, url("trade", trade.pk)),
        (trade.order_id, url("trade", trade.pk)),
        (entry.entry_id, url("entry", entry.pk)),
        (f"instruction {payment.pk}", url("instruction", payment.pk)),
    ]:
        assert client.get("/search/", {"q": query}).url == address
    hits = client.get("/search/", {"q": transfer.external_id}).context["hits"]
    assert [hit.kind for hit in hits] == ["Transfer", "Ledger entry"]
    assert "Nothing has that id" in text(client.get("/search/", {"q": "9" * 40}))


def test_a_trade_shows_its_revisions_and_is_listed_once(world, visit):
    world.run("mirror.reference", "mirror.prime")
    world.firm.amend_trade(world.firm.trades[0].id, quantity="0.75")
    world.clock.shift(5)
    world.run("mirror.prime")
    client = visit(world.operator)

    page = text(client.get(url("trade", world.account.trades.get(superseded=True).pk)))

    assert "Buy 0.75 BTC" in page
    assert re.search(r"superseded.*0\.50 BTC", page)
    assert len(listed(client.get(url("trades")))) == 2


def test_paging_misses_and_repeats_nothing_when_times_are_equal(world, visit):
    at = world.firm.trades[0].time
    for _ in range(119):
        world.firm.prime_trade("BTC-USD", "buy", at=at)
    world.run("mirror.reference", "mirror.prime")
    client = visit(world.operator)

    pages = [client.get(url("trades"), {"side": "buy"})]
    while following := link(pages[-1], "next"):
        pages.append(client.get(following))

    expected = (
        world.account.trades.filter(side="buy")
        .order_by("-executed_at", "-id")
        .values_list("pk", flat=True)
    )
    assert [len(listed(page)) for page in pages] == [50, 50, 20]
    assert [pk for page in pages for pk in listed(page)] == list(expected)
    assert listed(client.get(link(pages[2], "prev"))) == listed(pages[1])
    assert link(client.get(link(pages[1], "prev")), "prev") is None


def test_filters_narrow_and_bad_ones_say_why(world, batch, visit):
    client = visit(world.operator)
    for query, count in [
        ("asset=ETH", 1),
        (f"batch={batch}", 2),
        ("since=2026-12-01&until=2026-12-01", 2),
        ("until=2026-11-30", 0),
        ("source=spot", 0),
    ]:
        assert len(listed(client.get(f"{url('trades')}?{query}"))) == count, query
    for query, cause in [
        ("since=soon", "Enter a valid date"),
        ("batch=none", "no such batch"),
        ("after=x", "damaged"),
        ("after=WyJhIiwgImIiXQ==", "damaged"),
        ("order=%00", "null character"),
    ]:
        page = text(client.get(f"{url('trades')}?{query}"))
        assert cause in page
        assert "BTC-USD" not in page


def test_what_may_only_be_late_is_not_listed_as_a_break(world, visit):
    world.firm.prime_trade("BTC-USD", "buy", hidden=True)
    world.open_batch()
    client, waiting = visit(world.operator), world.account.breaks.get(status="waiting")

    assert client.get(url("breaks")).context["breaks"].rows == []
    assert client.get(url("breaks"), {"status": "waiting"}).context["breaks"].rows == [waiting]
    assert "Not a break yet" in text(client.get(url("break", waiting.pk)))


def test_no_page_makes_more_queries_for_more_rows(make_world, visit):
    def queries(slug, assets, days):
        world = make_world(
            slug=slug,
            balances={"USD": "9000000", "BTC": "10", **dict.fromkeys(assets, "900")},
        )
        world.firm.add_history(days=days, trades_per_day=days)
        world.firm.prime_trade("BTC-USD", "buy", quantity="5")
        for asset in assets:
            world.firm.prime_trade(f"{asset}-USD", "sell")
            world.firm.overstate_leg(asset, by="1")
        batch = world.open_batch()
        for asset in assets:
            cancel(
                actor=world.operator,
                instruction=world.request(batch, asset, override_reason="Agreed"),
            )
            world.request(batch, asset, override_reason="Agreed")
        world.request(batch, "USD")
        member = person(slug, role="")
        Grant.objects.create(user=member.user, account=world.account, role="approver")
        client, counts = visit(member), {}
        for name, address in settling_pages(world).items():
            client.get(address)
            with CaptureQueriesContext(connection) as captured:
                assert client.get(address).status_code == 200, name
            counts[name] = len(captured)
            assert not any(
                "COUNT(" in query["sql"] or "OFFSET" in query["sql"] for query in captured
            ), name
        return counts

    assert queries("small", ["ETH"], days=1) == queries("large", ["ETH", "SOL"], days=6)
