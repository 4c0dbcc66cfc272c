"""Prime settlement batches."""

from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import Any

from kraken_gateway.errors import Unreadable
from kraken_gateway.fields import Row, epoch
from kraken_gateway.records import Batch, Page, Reply, StartedTransfer
from kraken_gateway.replies import parse_batch
from kraken_gateway.rest import RestClient

_MILLISECOND = timedelta(milliseconds=1)


class SettlementCalls(RestClient):
    def create_batch(self, asset_kind: str) -> Reply[Batch]:
        return self._ask("CreatePrimeSettlementBatch", {"asset_kind": asset_kind}, _batch)

    def get_batch(self, batch_id: str) -> Reply[Batch]:
        def parse(result: Any) -> Batch:
            batch = _batch(result)
            if batch.batch_id != batch_id:
                raise Unreadable(
                    f"batch {batch.batch_id}: id is not the {batch_id} that was asked for",
                )
            return batch

        return self._ask("GetPrimeSettlementBatch", {"batch_id": batch_id}, parse)

    def list_batches(
        self,
        *,
        created_after: datetime | None = None,
        until: datetime | None = None,
        statuses: Iterable[str] | None = None,
        offset: int = 0,
        limit: int = 200,
    ) -> Reply[Page[Batch]]:
        """Batches, newest first. The page's `next` is the following offset."""

        def parse(result: Any) -> Page[Batch]:
            page = Row(result, "batch list")
            batches = [parse_batch(batch) for batch in page.items("data")]
            has_more = page.child("pagination").flag("has_more")
            if has_more and not batches:
                raise Unreadable("batch list: has_more is set on an empty page")
            return Page(batches, str(int(offset) + len(batches)) if has_more else None)

        params = {
            "from": created_after and epoch(created_after, _MILLISECOND),
            "until": until and epoch(until, _MILLISECOND),
            "statuses": None if statuses is None else list(statuses),
            "offset": int(offset),
            "limit": limit,
        }
        return self._ask("ListPrimeSettlementBatches", params, parse)

    def settle_leg(self, batch_id: str, asset: str) -> Reply[StartedTransfer]:
        return self._ask(
            "SettlePrimeSettlementBatchAsset",
            {"batch_id": batch_id, "asset": asset},
            _transfer,
        )


def _batch(result: Any) -> Batch:
    return parse_batch(Row(result, "result").fields.get("batch"))


def _transfer(result: Any) -> StartedTransfer:
    transfer = Row(result, "result").child("transfer")
    attributes = transfer.child("attributes")
    return StartedTransfer(
        transfer_id=transfer.word("id"),
        status=attributes.word("transfer_status"),
        asset=attributes.word("transfer_asset"),
        amount=attributes.number("transfer_amount"),
    )
