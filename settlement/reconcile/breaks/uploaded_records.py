"""An upload of Kraken's records neither closes nor shrinks a break that has opened.

This holds on an account that is connected to Kraken. Anyone who may upload can write such a file.
The file fills in what Kraken does not show, but it is one person's word.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

from django.db.models import BooleanField, Max, Q, QuerySet
from django.db.models.expressions import RawSQL

from accounts.models import Account
from kraken_gateway.names import funds_names
from settlement.db import execute
from settlement.mirror.models import LedgerEntry, Trade
from settlement.reconcile.checks.books.findings import TRADE
from settlement.reconcile.findings import State, Verdict, Verdicts
from settlement.reconcile.kinds import About
from settlement.reconcile.models import Break, Kind

_SHRINKS = """EXISTS (SELECT FROM staged_finding new WHERE new.key = reconcile_break.key
    AND abs(coalesce(new.difference, 0)) < abs(reconcile_break.difference))"""


class UploadedRecords:
    """The uploaded trades and ledger entries that count in an account's checks."""

    def __init__(self, account: Account) -> None:
        self.account = account
        self.trades: QuerySet[Trade] = account.trades.counted().filter(from_file=True)
        counted_entries = account.ledger_entries.counted()
        self.entries: QuerySet[LedgerEntry] = counted_entries.filter(from_file=True)

    @cached_property
    def are_doubted(self) -> bool:
        """An account that is fed by files alone has nothing better to go by."""
        return self.account.credentials.exists() and (self.trades.exists() or self.entries.exists())

    def drop_shrunken_findings(self) -> None:
        """The break is then no longer found, and is held with the figures that it had."""
        if not self.are_doubted:
            return
        shrinking = self.account.breaks.filter(RawSQL(_SHRINKS, [], BooleanField()), present=True)
        keys = [
            one.key
            for one in shrinking.exclude(opened_at=None).iterator()
            if self._files_behind(one)
        ]
        execute("DELETE FROM staged_finding WHERE key = ANY(%s::text[])", [keys])

    def doubt(self, gone: QuerySet[Break], verdicts: Verdicts) -> Verdicts:
        """The verdicts, with each break held whose end would rest on an upload."""
        if not self.are_doubted:
            return verdicts
        given = dict(verdicts)
        return (given | dict(self._held(gone, given))).items()

    def _held(
        self,
        gone: QuerySet[Break],
        given: Mapping[int, Verdict],
    ) -> Iterator[tuple[int, Verdict]]:
        for one in gone.exclude(opened_at=None).iterator():
            verdict = given.get(one.pk, Verdict(State.AGREES))
            files: set[int] = set()
            if verdict.state != State.UNDECIDED:
                files = self._files_behind(one, verdict.trade_ids)
            if verdict.redirected_to:
                new_trades = self.trades.filter(trade_id__in=verdict.redirected_to)
                files.update(new_trades.values_list("evidence", flat=True))
            if not files:
                continue
            uploads = list(self.account.uploads.filter(evidence__in=files).order_by("id"))
            hands = sorted({*verdict.hands, *(hand for upload in uploads for hand in upload.hands)})
            sentences = [verdict.text] if verdict.state == State.NOT_COMPARED else []
            sentences.append(
                "The figures now rest on an uploaded file, which Kraken has not confirmed.",
            )
            sender = verdict.removed_by
            if uploads:
                last = uploads[-1]
                sender = sender or last.uploaded_by
                uploader = last.uploaded_by or "the service"
                sentences.append(f"Import {last.pk} ({last.name}) was sent by {uploader}.")
            yield (
                one.pk,
                Verdict(State.NOT_COMPARED, " ".join(sentences), removed_by=sender, hands=hands),
            )

    def _files_behind(self, one: Break, matched_ids: Sequence[str] = ()) -> set[int]:
        """The evidence ids of the uploaded records that the break's figures are now taken from."""
        # This break reports the upload itself, and only Kraken's own records can close it.
        if one.found_by == "file_only":
            return set()
        involved = [
            record.removeprefix(TRADE) for record in one.involves if record.startswith(TRADE)
        ]
        ids = [*one.refs, *involved, *matched_ids]
        trades = self.trades.filter(trade_id__in=ids)
        entries = self.entries.filter(self._entries_of(one, ids))
        if one.kind == Kind.LEG_MISMATCH:
            named = self.account.batches.filter(kraken_id=one.batch).values(
                "named_trades__trade_id",
            )
            trades = self.trades.filter(trade_id__in=named)
        elif Kind(one.kind).traits.about is About.HELD_TRADE:
            trades = trades.filter(trade_id__in=trades.filter(superseded=True).values("trade_id"))
        return {
            pk
            for records in (trades, entries)
            for pk in records.values_list("evidence", flat=True).distinct()
        }

    def _entries_of(self, one: Break, ids: list[str]) -> Q:
        # Once Kraken has sent any entry of a chain, the chain's last balance is Kraken's own.
        if one.kind == Kind.BALANCE_MISMATCH:
            chains = self.account.chains.filter(from_file=True, asset__in=funds_names(one.asset))
            return Q(asset__in=chains.values("asset"))
        if one.kind == Kind.LEDGER_GAP:
            earlier = self.account.ledger_entries.filter(
                asset=one.asset,
                from_file=False,
                time__lt=one.occurred_at,
            )
            since = earlier.aggregate(last=Max("time"))["last"]
            until_gap = Q(asset=one.asset, time__lte=one.occurred_at)
            return until_gap & Q(time__gte=since) if since else until_gap
        if one.found_by == "books" and not any(label == "fee" for label, *_ in one.figures["rows"]):
            return Q(pk=None)  # the books take nothing from the ledger but a fee
        return Q(entry_id__in=ids) | Q(refid__in=ids)
