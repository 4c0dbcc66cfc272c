"""Kraken's raw replies in a pack, read with the parsers that first read them."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from decimal import Decimal
from operator import attrgetter
from typing import Any, TypeVar

import msgspec

from kraken_gateway import records, replies
from kraken_gateway.envelope import open_envelope
from kraken_gateway.errors import KrakenError
from kraken_gateway.fields import Row
from kraken_gateway.names import Names
from settlement.reports.pack import layout
from settlement.reports.pack.archive import CheckFailed, Pack, require

T = TypeVar("T")
_MESSAGES = msgspec.json.Decoder(dict[str, Any], float_hook=Decimal)


class Sources:
    def __init__(self, pack: Pack) -> None:
        self._pack = pack
        rows = list(pack.lines(layout.SOURCES, layout.Source))
        self.by_id = {source.id: source for source in rows}
        self.cited: Counter[int] = Counter()  # how many rows rest on each
        require(len(rows) == len(self.by_id), f"{layout.SOURCES} lists a source twice.")
        expected = {
            layout.reply_name(source.sha256): source.sha256
            for source in rows
            if source.kind == "reply"
        }
        for name in sorted(pack.members.keys() - {layout.BATCH, *layout.RECORDS} - expected.keys()):
            raise CheckFailed(f"{name} has no place in the pack.")
        for name, sha256 in expected.items():
            require(name in pack.members, f"{name} is missing.")
            require(
                pack.members[name].sha256 == sha256,
                f"{name} is not the reply that was recorded.",
            )

    def cite(self, source: int) -> bool:
        """Returns whether the pack holds it, so that the row must be checked against it."""
        require(source in self.by_id, f"Source {source} is not in {layout.SOURCES}.")
        self.cited[source] += 1
        return self.by_id[source].kind == "reply"

    def check_all_cited(self) -> None:
        for source in sorted(self.by_id.keys() - self.cited.keys()):
            raise CheckFailed(f"Nothing in the pack comes from source {source}.")

    def parsed(self, source: int, parse: Callable[[Any], T]) -> T:
        with self._body(source) as body:
            return parse(open_envelope(body))

    def trades(self, source: int) -> list[records.Trade]:
        if self.by_id[source].origin != "Trade":
            return self.parsed(source, replies.parse_trades)
        with self._body(source) as body:
            return [
                trade
                for message in _MESSAGES.decode_lines(body)
                for trade in replies.parse_prime_trades(message)
            ]

    def batch(self, source: int, batch_id: str) -> records.Batch:
        def parse(result: Any) -> list[records.Batch]:
            page = Row(result, "result")
            return list(
                map(
                    replies.parse_batch,
                    [page.fields["batch"]] if page.has("batch") else page.items("data"),
                ),
            )

        for batch in self.parsed(source, parse):
            if batch.batch_id == batch_id:
                return batch
        raise CheckFailed(f"Kraken's reply {source} says nothing of batch {batch_id}.")

    def names(self, context: layout.Context) -> Names:
        """The pack's listing of assets and pairs, once Kraken's replies bear it out."""
        self._check_listing(context.assets, replies.parse_assets)
        self._check_listing(context.pairs, replies.parse_pairs)
        return Names(
            (
                records.Asset(code=a.code, altname=a.altname, aclass=a.aclass, decimals=0)
                for a in context.assets
            ),
            (
                records.Pair(code=p.code, altname=p.altname, wsname="", base=p.base, quote=p.quote)
                for p in context.pairs
            ),
        )

    def _check_listing(self, rows: list[Any], parse: Callable[[Any], list[Any]]) -> None:
        said: dict[int, set[Any]] = {}
        for row in rows:
            if row.source is not None and self.cite(row.source):
                facts = attrgetter(*row.__struct_fields__[:-1])
                if row.source not in said:
                    said[row.source] = set(map(facts, self.parsed(row.source, parse)))
                require(
                    facts(row) in said[row.source],
                    f"The listing of {row.code} differs from Kraken's reply.",
                )

    @contextmanager
    def _body(self, source: int) -> Iterator[bytes]:
        name = layout.reply_name(self.by_id[source].sha256)
        try:
            yield self._pack.read(name)
        except (
            KrakenError,
            replies.Unreadable,
            msgspec.DecodeError,
            UnicodeError,
            RecursionError,
        ) as error:
            raise CheckFailed(
                f"{name} is not the reply that the pack takes it for: {error}",
            ) from None
