"""Prime's four settlement calls."""

from decimal import Decimal

from kraken_gateway.sandbox.model.basics import Json, millis, now, text
from kraken_gateway.sandbox.model.batches import Batch, Leg, Transfer
from kraken_gateway.sandbox.model.behaviour import Behaviour
from kraken_gateway.sandbox.wire.calls import Call, Endpoint

STATUSES = ("unsettled", "partially_settled", "settled", "completed")
MAX_PAGE = 200


def _optional_millis(at: Decimal | None) -> int | None:
    return None if at is None else millis(at)


def _transfer_status(transfer: Transfer) -> str:
    return "completed" if transfer.outcome == "short" else transfer.outcome


def _leg(leg: Leg, *, with_transfers: bool = False) -> Json:
    row: Json = {
        "asset": leg.asset,
        "amount": text(leg.amount),
        "direction": leg.direction,
        "status": leg.status,
        "can_settle": leg.can_settle,
        "settled_at": _optional_millis(leg.settled_at),
        "latest_spot_transfer": None,
    }
    if leg.transfers:
        latest = leg.transfers[-1]
        row["latest_spot_transfer"] = {
            "id": latest.id,
            "status": _transfer_status(latest),
            "amount": text(latest.moved or latest.amount),
            "created_at": millis(latest.time),
        }
    if with_transfers and (moved := [transfer for transfer in leg.transfers if transfer.moved]):
        row["transfers"] = [
            {"external_transfer_id": each.external_id, "amount": text(each.moved)} for each in moved
        ]
    return row


def _summary(batch: Batch, *, with_transfers: bool = False) -> Json:
    return {
        "id": batch.id,
        "attributes": {
            "status": batch.status,
            "confirmed": batch.confirmed,
            "created_at": millis(batch.created_at),
            "updated_at": _optional_millis(batch.updated_at),
            "trade_count": len(batch.trade_ids),
            "asset_kind": batch.asset_kind,
        },
        "legs": [_leg(leg, with_transfers=with_transfers) for leg in batch.legs.values()],
    }


def _detail(batch: Batch, behaviour: Behaviour) -> Json:
    return {
        "batch": _summary(batch, with_transfers=behaviour.lists_transfers)
        | {"trade_ids": batch.trade_ids},
    }


def create_batch(call: Call) -> Json:
    call.params.allow_only({"asset_kind"})
    return _detail(
        call.firm.settlement.create(call.params.text("asset_kind", "currency")),
        call.firm.behaviour,
    )


def get_batch(call: Call) -> Json:
    call.params.allow_only({"batch_id"})
    return _detail(call.firm.settlement.find(call.params.text("batch_id")), call.firm.behaviour)


def list_batches(call: Call) -> Json:
    params = call.params
    params.allow_only({"statuses", "from", "until", "limit", "offset"})
    statuses = params.texts("statuses") or STATUSES
    after, until = params.integer("from", 0), params.integer("until", 2**62)
    limit, offset = params.integer("limit", 50, minimum=1), params.integer("offset", 0)
    if not set(statuses) <= set(STATUSES):
        raise params.invalid("statuses")
    if limit > MAX_PAGE:
        raise params.invalid("limit")
    batches = sorted(call.firm.settlement.batches.values(), key=lambda batch: batch.created_at)[
        ::-1
    ]
    found = [
        batch
        for batch in batches
        if batch.status in statuses and after < millis(batch.created_at) <= until
    ]
    return {
        "data": [_summary(batch) for batch in found[offset : offset + limit]],
        "pagination": {"has_more": len(found) > offset + limit, "limit": limit, "offset": offset},
    }


def settle_asset(call: Call) -> Json:
    call.params.allow_only({"batch_id", "asset"})
    batch = call.firm.settlement.find(call.params.text("batch_id"))
    transfer = call.firm.settlement.settle(batch, call.params.text("asset"), "api", now())
    attributes = {
        "transfer_status": _transfer_status(transfer),
        "transfer_amount": text(transfer.amount),
        "transfer_asset": transfer.asset,
    }
    leg = _leg(batch.legs[transfer.asset])
    return {
        "transfer": {"id": transfer.id, "attributes": attributes, "relationships": {"leg": leg}},
    }


ENDPOINTS = {
    "CreatePrimeSettlementBatch": Endpoint(create_batch, ("modify-trades",)),
    "GetPrimeSettlementBatch": Endpoint(get_batch, ("query-open-trades", "query-closed-trades")),
    "ListPrimeSettlementBatches": Endpoint(
        list_batches,
        ("query-open-trades", "query-closed-trades"),
    ),
    "SettlePrimeSettlementBatchAsset": Endpoint(settle_asset, ("modify-trades",)),
}
