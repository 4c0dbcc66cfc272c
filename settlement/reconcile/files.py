"""Reconciling files on their own, with the importers and checks that the workers use."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import islice
from pathlib import Path
from zoneinfo import ZoneInfo

from django.db import transaction
from django.db.models import QuerySet
from django.utils import timezone

from accounts.models import Account
from kraken_gateway.names import KNOWN_LEDGER_TYPES
from settlement.db import fetch
from settlement.imports.documents import store_document
from settlement.imports.readers import Document, FileRefused, Problem, ReadOptions, read_file
from settlement.mirror.loader import Loaded
from settlement.mirror.models import Evidence
from settlement.reconcile.completeness import Completeness
from settlement.reconcile.models import Break
from settlement.reconcile.run import reconcile

_LISTINGS = ("assets", "pairs")
# Each check, with its sides. A side is given if any of its sources is.
_TRADES = ("prime_trades", "spot_trades")
_SIDES: dict[str, tuple[tuple[str, ...], ...]] = {
    "books against trades": (("books",), _TRADES),
    "trades against batch legs": (_TRADES, ("batches",)),
    "legs against transfers": (("batches",),),
    "transfers against the ledger": (("batches",), ("ledger",)),
    "Spot trades against the ledger": (("spot_trades",), ("ledger",)),
    "the ledger's balance chain": (("ledger",),),
    "balances against the ledger": (("balances",), ("ledger",)),
}


@dataclass(frozen=True)
class Result:
    account: Account
    documents: list[tuple[Document, Loaded]]
    net: dict[str, Decimal]  # the ledger's sum of amount - fee
    breaks: QuerySet[Break]

    @property
    def unknown_types(self) -> list[str]:
        unknown = self.account.ledger_entries.exclude(type__in=KNOWN_LEDGER_TYPES)
        return list(unknown.order_by("type").values_list("type", flat=True).distinct())

    @property
    def not_checked(self) -> dict[str, list[str]]:
        """The checks that did not run, each with the sides that it lacked."""
        given = {document.kind for document, _ in self.documents}
        lacking = {
            check: [" or ".join(side).replace("_", " ") for side in sides if given.isdisjoint(side)]
            for check, sides in _SIDES.items()
        }
        return {check: sides for check, sides in lacking.items() if sides}


def reconcile_files(paths: Sequence[Path], options: ReadOptions) -> Result:
    """Meant for a scratch database. Raises FileRefused with the problems of every file."""
    account = Account.objects.create(slug=f"files-{Account.objects.count()}", name="Files")
    documents, problems = [], []
    # Listings name the assets in the other files, so they go first. The rest go by name, whatever
    # order was given.
    for path in sorted(
        set(paths),
        key=lambda path: (not _is_listing(path, options), path.name, path),
    ):
        try:
            documents += _load(account, path, options)
        except FileRefused as refused:
            problems += refused.problems
        except OSError as error:
            problems.append(Problem(str(path), None, f"cannot be read: {error.strerror}"))
    if problems:
        raise FileRefused(problems)
    reconcile(
        account,
        completeness=Completeness.of_files(document.kind for document, _ in documents),
        full=True,
    )
    net = fetch(
        (
            "SELECT asset, sum(amount - fee) FROM mirror_ledgerentry WHERE account_id = %(id)s"
            " GROUP BY 1 ORDER BY 1"
        ),
        {"id": account.pk},
    )
    breaks = account.breaks.filter(status=Break.Status.OPEN).order_by(
        "kind",
        "asset",
        "occurred_at",
        "key",
    )
    return Result(account, documents, dict(net), breaks)


@transaction.atomic
def _load(account: Account, path: Path, options: ReadOptions) -> list[tuple[Document, Loaded]]:
    evidence = Evidence.objects.create(
        account=account,
        origin=ascii(path.name),
        body=b"",
        received_at=timezone.now(),
    )
    documents = read_file(path, name=str(path), options=options)
    return [
        (document, store_document(account, document, evidence, ZoneInfo(options.time_zone)))
        for document in documents
    ]


def _is_listing(path: Path, options: ReadOptions) -> bool:
    try:
        # far larger than any listing, and too slow to open twice
        if path.stat().st_size > 20_000_000:
            return False
        return any(
            document.kind in _LISTINGS
            for document in islice(read_file(path, name="", options=options), 1)
        )
    except (FileRefused, OSError):
        return False  # loading it will say why
