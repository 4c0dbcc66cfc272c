"""The records that a break names, each with its page."""

from collections.abc import Iterator
from typing import NamedTuple

from django.db.models import Q
from django.urls import reverse

from accounts.models import Account
from settlement.batches.models import Transfer
from settlement.dashboard.presenters.amounts import digits
from settlement.dashboard.presenters.wording import entry_in_words, trade_in_words
from settlement.imports.models import BookRow
from settlement.reconcile.matching.comparison import Row
from settlement.reconcile.models import Break

_MAX_ROWS = 100


class Record(NamedTuple):
    ref: str
    kind: str
    text: str
    url: str


def involved(account: Account, found: Break) -> list[Record]:
    """The records that a break names, in order. An id that we do not hold links to Search."""
    refs = list(dict.fromkeys(filter(None, [*found.refs, found.batch])))
    held = [*_settlement(account, refs), *_mirror(account, refs), *_book_rows(account, found)]
    records = []
    for ref in refs:
        unheld = Record(
            ref,
            "No record",
            "We hold nothing under this id",
            reverse("search", query={"q": ref}),
        )
        records += [record for record in held if record.ref == ref] or [unheld]
    return records


def _settlement(account: Account, refs: list[str]) -> Iterator[Record]:
    for batch in account.batches.filter(kraken_id__in=refs):
        yield Record(
            batch.kraken_id,
            "Batch",
            f"{batch.trade_count:,} trades",
            _url(account, "batch", batch.pk),
        )
    for one in Transfer.objects.filter(
        leg__batch__account=account,
        external_id__in=refs,
    ).select_related("leg"):
        url = _url(account, "leg", one.leg.batch_id, one.leg_id)
        yield Record(one.external_id, "Transfer", f"{digits(one.amount)} {one.leg.asset}", url)


def _mirror(account: Account, refs: list[str]) -> Iterator[Record]:
    for trade in account.trades.current().filter(trade_id__in=refs):
        yield Record(
            trade.trade_id,
            "Trade",
            trade_in_words(trade),
            _url(account, "trade", trade.pk),
        )
    for order in (
        account.trades.filter(order_id__in=refs).values_list("order_id", flat=True).distinct()
    ):
        yield Record(order, "Order", "Its fills", _url(account, "trades", order=order))
    for entry in account.ledger_entries.filter(entry_id__in=refs):
        yield Record(
            entry.entry_id,
            "Ledger entry",
            entry_in_words(entry),
            _url(account, "entry", entry.pk),
        )
    for refid in (
        account.ledger_entries.filter(refid__in=refs).values_list("refid", flat=True).distinct()
    ):
        yield Record(
            refid,
            "Ledger reference",
            "The entries under it",
            _url(account, "ledger", refid=refid),
        )


def _book_rows(account: Account, found: Break) -> Iterator[Record]:
    if found.found_by != "books":
        return
    by_key = Q(key__in=[found.subject, *(f"ref:{ref}" for ref in found.refs)])
    by_id = Q(trade_id__in=found.refs) & ~Q(trade_id="") | Q(
        trade_id="",
        order_id__in=found.refs,
    ) & ~Q(order_id="")
    rows = sorted(
        account.book_rows.filter(by_key | by_id)[:_MAX_ROWS],
        key=lambda row: (row.current, row.pk),
    )
    # each at its current version, or else its last
    for row in {row.key: row for row in rows}.values():
        yield Record(
            _label(row),
            "Book row",
            trade_in_words(row),
            _url(account, "book_row", row.pk),
        )


def _label(row: BookRow) -> str:
    return Row(
        by_hand=False,
        **{name: getattr(row, name) for name in Row._fields if name != "by_hand"},
    ).label


def _url(account: Account, route: str, *args: int, **query: str) -> str:
    return reverse(route, args=[account.slug, *args], query=query)
