"""Writing a batch's evidence pack, a row at a time."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import datetime, timedelta
from itertools import groupby
from operator import attrgetter
from typing import IO, Any
from zipfile import ZIP_DEFLATED, ZipFile, ZipInfo

import msgspec
from django.db.models import CharField, Q, Value
from django.db.models.functions import Cast, Concat, Length
from django.utils import timezone

from accounts.models import AuditEntry, User
from kraken_gateway.envelope import open_envelope
from kraken_gateway.names import split_suffix
from kraken_gateway.replies import parse_assets, parse_pairs
from settlement.batches.models import Batch, Leg
from settlement.batches.proof import work_out
from settlement.instructions.models import Controls, Instruction
from settlement.mirror.models import Balance, Chain, Evidence
from settlement.mirror.reference import Precision, assets_that_count, names_for, pairs_that_count
from settlement.reconcile.checks.chain import anchor_before
from settlement.reconcile.models import Break
from settlement.reports import records
from settlement.reports.pack import layout
from settlement.reports.pack.layout import amount, maybe_amount
from settlement.reports.tables import ROWS_PER_FETCH

BALANCE_WITHIN = timedelta(hours=1)  # a later one would bring too much of the ledger with it
LISTINGS_SEARCHED = 10
_SECOND = timedelta(seconds=1)
_TRADE_FIELDS = (
    "trade_id",
    "evidence_id",
    *(name for name in layout.Revision.__struct_fields__ if name != "source"),
)


def write_pack(file: IO[bytes], batch: Batch, *, made_by: str) -> str:
    """Returns the manifest's SHA-256."""
    with ZipFile(file, "w") as archive:
        return _Packer(archive, batch).pack(made_by)


class _Packer:
    def __init__(self, archive: ZipFile, batch: Batch) -> None:
        self.archive, self.batch, self.account = archive, batch, batch.account
        self.names, self.precision = names_for(batch.account), Precision(batch.account)
        self.made_at = timezone.now()
        self.members: dict[str, layout.Member] = {}
        # What the rows written so far refer to.
        self.sources: set[int] = set()
        self.assets: set[str] = set()
        self.symbols: set[str] = set()
        self.balances: list[Balance] = []

    def pack(self, made_by: str) -> str:
        legs = [
            self._leg(leg) for leg in work_out(self.batch, self.account.terms, self.precision).legs
        ]
        states = [
            self._cite(pk)
            for pk in self.batch.revisions.order_by("id").values_list("evidence", flat=True)
        ]
        self._lines(layout.TRADES, self._trades())
        self._lines(layout.LEDGER, self._ledger())
        self._lines(layout.BALANCES, map(self._balance, self.balances))
        self._lines(
            layout.INSTRUCTIONS,
            map(self._instruction, records.instructions_of(self.batch)),
        )
        self._lines(layout.AUDIT, self._audit())
        breaks = records.breaks_of(self.batch).prefetch_related("notes")
        self._lines(layout.BREAKS, map(_break, breaks.iterator(ROWS_PER_FETCH)))
        self._document(layout.CONTEXT, self._context(made_by))
        self._lines(layout.SOURCES, self._replies())
        self._document(layout.BATCH, self._summary(legs, states))
        self._document(
            layout.MANIFEST,
            layout.Manifest(layout.FORMAT, layout.VERSION, self.members),
        )
        return self.members[layout.MANIFEST].sha256

    def _summary(self, legs: list[layout.Leg], states: list[int]) -> layout.Batch:
        batch = self.batch
        return layout.Batch(
            batch.kraken_id,
            batch.asset_kind,
            batch.status,
            batch.confirmed,
            batch.created_at,
            batch.trade_count,
            batch.named_count is not None,
            legs,
            states,
            {name: self.members[name].sha256 for name in layout.RECORDS},
        )

    def _leg(self, leg: Leg) -> layout.Leg:
        self.assets.add(leg.asset)
        transfers = [
            layout.Transfer(one.external_id, amount(one.amount)) for one in leg.listed_transfers
        ]
        return layout.Leg(
            leg.asset,
            leg.direction,
            amount(leg.amount),
            leg.status,
            transfers,
            maybe_amount(leg.our_net),
            amount(leg.tolerance),
        )

    def _trades(self) -> Iterator[layout.Trade]:
        """Names and trades come in the same order, so they are merged as they stream."""
        rows = (
            records.trades_of(self.batch)
            .values_list(*_TRADE_FIELDS, named=True)
            .iterator(ROWS_PER_FETCH)
        )
        held = (
            (key, list(map(self._revision, group)))
            for key, group in groupby(rows, attrgetter("trade_id"))
        )
        ahead = next(held, None)
        named = self.batch.named_trades.order_by("trade_id").values_list("trade_id", "times")
        for trade_id, times in named.iterator(ROWS_PER_FETCH):
            revisions = []
            if ahead and ahead[0] == trade_id:
                revisions, ahead = ahead[1], next(held, None)
            yield layout.Trade(trade_id, times, revisions)

    def _revision(self, trade: Any) -> layout.Revision:
        self.symbols.add(trade.symbol)
        self.assets.add(trade.fee_asset)
        return layout.revision_of(trade, trade.fee_asset, self._cite(trade.evidence_id))

    def _ledger(self) -> Iterator[layout.Entry]:
        linked, weak = list(records.entries_of(self.batch)), records.weak_links(self.batch)
        for chain in self.account.chains.order_by("asset", "wallet"):
            times = [
                entry.time
                for entry in linked
                if (entry.asset, entry.wallet) == (chain.asset, chain.wallet)
            ]
            if times:
                self.assets.add(chain.asset)
                for entry in self._stretch(chain, min(times), max(times)):
                    source = self._cite(entry.evidence_id)
                    yield layout.entry_of(
                        entry,
                        entry.asset,
                        entry.wallet,
                        entry.pk in weak,
                        source,
                    )

    def _stretch(self, chain: Chain, first: datetime, last: datetime) -> Iterator[Any]:
        """The stretch of the ledger that the pack holds around the batch's entries.

        It runs from a sure balance before them to the next entry, and on to Kraken's next balance.
        """
        where = {"asset": chain.asset, "wallet": chain.wallet}
        entries = self.account.ledger_entries.counted().filter(**where)
        entries = entries.order_by("time", "position", "entry_id")
        balances = self.account.balances.filter(
            # a tokenized balance has a suffix that its entries lack
            asset__in=[chain.asset, f"{chain.asset}.T"],
            wallet=chain.wallet,
            seen_at__range=(last, last + BALANCE_WITHIN),
        )
        ends = [last, *entries.filter(time__gt=last).values_list("time", flat=True)[:1]]
        if balance := balances.order_by("seen_at", "id").first():
            self.balances.append(balance)
            ends.append(balance.seen_at)
        end = max(ends).replace(microsecond=0) + _SECOND
        return entries.filter(time__gte=anchor_before(chain, first), time__lt=end).iterator(
            ROWS_PER_FETCH,
        )

    def _balance(self, row: Balance) -> layout.Balance:
        return layout.Balance(
            row.asset,
            row.wallet,
            amount(row.balance),
            row.seen_at,
            self._cite(row.evidence_id),
        )

    def _instruction(self, one: Instruction) -> layout.Instruction:
        return layout.Instruction(
            id=one.pk,
            kind="settle_leg" if one.leg_id else "create_batch",
            state=one.state,
            figures=one.figures,
            override_reason=one.override_reason,
            requested_by=_name(one.requested_by),
            requested_at=one.requested_at,
            approvals_needed=one.approvals_needed,
            approvals=[
                layout.Approval(_name(each.approver), each.at, each.figures)
                for each in one.approvals.all()
            ],
            authority=_authority(one.authority) if one.authority else None,
            sent_at=one.sent_at,
            result=one.result,
            source=self._cite(one.evidence_id) if one.evidence_id else None,
        )

    def _audit(self) -> Iterator[layout.AuditEntry]:
        subjects = [f"batch:{self.batch}", *map(str, records.instructions_of(self.batch))]
        breaks = records.breaks_of(self.batch).values(
            name=Concat(Value("break:"), Cast("pk", CharField())),
        )
        log = AuditEntry.objects.filter(account=self.account)
        entries = (
            log.filter(subject__in=subjects).union(log.filter(subject__in=breaks)).order_by("id")
        )
        for entry in entries.iterator(ROWS_PER_FETCH):
            yield layout.AuditEntry(
                *(getattr(entry, name) for name in layout.AuditEntry.__struct_fields__),
            )

    def _context(self, made_by: str) -> layout.Context:
        named = Q(code__in=self.symbols) | Q(altname__in=self.symbols)
        pairs = list(pairs_that_count(self.account.pk).filter(named).order_by("code"))
        used = self.assets.union(*(self.names.pair(symbol) or () for symbol in self.symbols)) - {""}
        roots = {split_suffix(asset)[0] for asset in used}
        listed = assets_that_count(self.account.pk).order_by("code")
        assets = [row for row in listed if split_suffix(self.names.asset(row.code))[0] in roots]
        terms = self.account.terms
        return layout.Context(
            self.account.slug,
            self.made_at,
            made_by,
            layout.Terms(
                terms.fees_netted,
                terms.transfer_id_is_refid,
                terms.quote_sized_side,
                terms.leg_decimals,
                amount(terms.leg_tolerance_units),
            ),
            self._listed(layout.Asset, assets, "Assets", parse_assets),
            self._listed(layout.Pair, pairs, "AssetPairs", parse_pairs),
            {
                asset: self.precision.decimals(asset)
                for asset in sorted(used - self.precision.listed.keys())
            },
        )

    def _listed(
        self,
        shape: Any,
        rows: Sequence[Any],
        origin: str,
        parse: Callable[[Any], Sequence[Any]],
    ) -> list[Any]:
        """Each row of a listing, with the latest reply that says the same."""
        facts = attrgetter(*shape.__struct_fields__[:-1])
        found: dict[tuple[Any, ...], int | None] = dict.fromkeys(map(facts, rows))
        replies = Evidence.objects.filter(account=None, origin=origin).order_by("-id")
        for pk in replies.values_list("pk", flat=True)[:LISTINGS_SEARCHED]:
            if all(found.values()):
                break
            for said in map(facts, parse(open_envelope(_body(pk)))):
                if said in found and not found[said]:
                    found[said] = self._cite(pk)
        return [shape(*said, source) for said, source in found.items()]

    def _replies(self) -> list[layout.Source]:
        sources = []
        cited = Evidence.objects.filter(pk__in=self.sources)
        for row in cited.defer("body").annotate(size=Length("body")):
            kind: Any = "export" if row.origin.startswith("RetrieveExport") else "reply"
            if not row.size:
                kind = "upload"
            if kind == "reply" and layout.reply_name(row.sha256) not in self.members:
                self._member(layout.reply_name(row.sha256), [_body(row.pk)])
            sources.append(
                layout.Source(row.pk, kind, row.origin, row.sha256, row.trace_id, row.received_at),
            )
        return sorted(sources, key=attrgetter("id"))

    def _cite(self, evidence: int) -> int:
        self.sources.add(evidence)
        return evidence

    def _document(self, name: str, record: layout.Record) -> None:
        self._member(name, [msgspec.json.format(msgspec.json.encode(record)) + b"\n"])

    def _lines(self, name: str, rows: Iterable[layout.Record]) -> None:
        self._member(name, (msgspec.json.encode(row) + b"\n" for row in rows))

    def _member(self, name: str, chunks: Iterable[bytes]) -> None:
        info = ZipInfo(name, self.made_at.timetuple()[:6])
        info.compress_type, info.external_attr = ZIP_DEFLATED, 0o644 << 16
        digest, size = hashlib.sha256(), 0
        with self.archive.open(info, "w", force_zip64=True) as member:
            for chunk in chunks:
                digest.update(chunk)
                size += member.write(chunk)
        self.members[name] = layout.Member(digest.hexdigest(), size)


def _body(evidence: int) -> bytes:
    return bytes(Evidence.objects.get(pk=evidence).body)


def _name(user: User | None) -> str:
    return user.username if user else ""


def _authority(controls: Controls) -> layout.Authority:
    people = _name(controls.proposed_by), _name(controls.decided_by)
    return layout.Authority(controls.pk, controls.policy, *people, controls.decided_at)


def _break(one: Break) -> layout.Break:
    notes = [layout.Note(note.at, note.actor, note.action, note.text) for note in one.notes.all()]
    difference = maybe_amount(one.difference)
    return layout.Break(
        one.pk,
        one.kind,
        one.status,
        one.present,
        one.asset,
        difference,
        one.refs,
        one.summary,
        notes,
    )
