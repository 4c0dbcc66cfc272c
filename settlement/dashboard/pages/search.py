"""Any id, from anywhere. Ids are matched whole, so each look-up is one probe of an index.

A page module adds its own records with `def find(accounts, text) -> Iterable[Hit]`.
"""

import re
from collections.abc import Iterable, Iterator

from django.db.models import Q
from django.http import HttpResponse, HttpResponseRedirect
from django.urls import path

from accounts.models import Account
from settlement.batches.models import Batch, BatchTrade, Transfer
from settlement.dashboard.base.views import Visit, page
from settlement.dashboard.pages import modules
from settlement.dashboard.presenters.amounts import digits
from settlement.dashboard.presenters.breaks import open_breaks_about
from settlement.dashboard.presenters.search import MAX_OF_A_KIND, Hit, spellings
from settlement.dashboard.presenters.wording import entry_in_words, trade_in_words
from settlement.instructions.models import Instruction
from settlement.mirror.models import LedgerEntry, Trade
from settlement.reconcile.models import Break


@page
def search(visit: Visit) -> HttpResponse:
    text = visit.request.GET.get("q", "").strip()
    finders = [module.find for module in modules() if hasattr(module, "find")] if text else []
    hits = [hit for finder in finders for hit in finder(visit.accounts, text)]
    if len(hits) == 1:
        return HttpResponseRedirect(hits[0].url)
    return visit.render("dashboard/search.html", query=text, hits=hits, most=MAX_OF_A_KIND)


def find(accounts: list[Account], text: str) -> Iterable[Hit]:
    ids = spellings(text)
    return [
        *_batches(accounts, ids),
        *_trades(accounts, ids),
        *_entries(accounts, ids),
        *_numbered(accounts, text),
        *map(_break, open_breaks_about(accounts, text)),
    ]


def _batches(accounts: list[Account], ids: set[str]) -> Iterator[Hit]:
    batches = Batch.objects.filter(account__in=accounts, kraken_id__in=ids)
    for batch in batches.select_related("account"):
        yield Hit(
            "Batch",
            batch.kraken_id,
            f"{batch.trade_count:,} trades",
            batch.account,
            "batch",
            (batch.pk,),
        )
    transfers = Transfer.objects.filter(leg__batch__account__in=accounts, external_id__in=ids)
    for transfer in transfers.select_related("leg__batch__account")[:MAX_OF_A_KIND]:
        leg = transfer.leg
        text = f"{digits(transfer.amount)} {leg.asset} for batch {leg.batch}"
        yield Hit(
            "Transfer",
            transfer.external_id,
            text,
            leg.batch.account,
            "leg",
            (leg.batch_id, leg.pk),
        )


def _trades(accounts: list[Account], ids: set[str]) -> Iterator[Hit]:
    current = Trade.objects.current().filter(
        Q(trade_id__in=ids) | Q(order_id__in=ids),
        account__in=accounts,
    )
    trades = list(current.select_related("account")[:MAX_OF_A_KIND])
    for trade in trades:
        yield Hit(
            "Trade",
            trade.trade_id,
            trade_in_words(trade),
            trade.account,
            "trade",
            (trade.pk,),
        )
    named = BatchTrade.objects.filter(account__in=accounts, trade_id__in=ids)
    for row in () if trades else named.select_related("batch__account"):
        text = f"Names trade {row.trade_id}, which we do not hold"
        yield Hit("Batch", row.batch.kraken_id, text, row.batch.account, "batch", (row.batch_id,))


def _entries(accounts: list[Account], ids: set[str]) -> Iterator[Hit]:
    entries = LedgerEntry.objects.filter(
        Q(entry_id__in=ids) | Q(refid__in=ids),
        account__in=accounts,
    )
    for entry in entries.select_related("account")[:MAX_OF_A_KIND]:
        yield Hit(
            "Ledger entry",
            entry.entry_id,
            entry_in_words(entry),
            entry.account,
            "entry",
            (entry.pk,),
        )


def _numbered(accounts: list[Account], text: str) -> Iterator[Hit]:
    """Our own numbers, as in "12", "#12" or "break:12", and the id that Kraken gave a payment."""
    match = re.fullmatch(r"(instruction|break)?[ :#]*([0-9]{1,18})", text.lower())
    kind, number = (match[1], int(match[2])) if match else (None, 0)
    wanted = Q(result__transfer_id=text) | Q(pk=0 if kind == "break" else number)
    for one in Instruction.objects.filter(wanted, account__in=accounts).select_related("account"):
        yield Hit("Instruction", f"#{one.pk}", one.summary, one.account, "instruction", (one.pk,))
    if match and kind != "instruction":
        breaks = Break.objects.filter(account__in=accounts, pk=number)
        yield from map(_break, breaks.select_related("account"))


def _break(found: Break) -> Hit:
    return Hit("Break", f"#{found.pk}", found.summary, found.account, "break", (found.pk,))


urlpatterns = [path("search/", search, name="search")]
