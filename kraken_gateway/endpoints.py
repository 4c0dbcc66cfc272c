"""Every Spot and Prime REST call that the client will make.

None sends money to an outside address.
"""

from dataclasses import dataclass
from decimal import Decimal


@dataclass(frozen=True)
class Endpoint:
    name: str
    private: bool
    writes: bool
    cost: int  # on the key's call counter
    history: bool  # Kraken's own pages disagree on the cost, so the highest is given
    permissions: tuple[str, ...]  # all are needed; spelled as GetApiKeyInfo does


@dataclass(frozen=True)
class Tier:
    cap: int
    decay_per_second: Decimal


TIERS = {
    "starter": Tier(15, Decimal("0.33")),
    "intermediate": Tier(20, Decimal("0.5")),
    "pro": Tier(20, Decimal(1)),
}


def _public(names: str) -> list[Endpoint]:
    return [Endpoint(name, False, False, 0, False, ()) for name in names.split()]


def _reads(names: str, *permissions: str) -> list[Endpoint]:
    return [Endpoint(name, True, False, 1, False, permissions) for name in names.split()]


def _history(names: str, *permissions: str) -> list[Endpoint]:
    return [Endpoint(name, True, False, 4, True, permissions) for name in names.split()]


def _writes(names: str, *permissions: str, cost: int = 1) -> list[Endpoint]:
    return [Endpoint(name, True, True, cost, False, permissions) for name in names.split()]


ENDPOINTS = {
    endpoint.name: endpoint
    for endpoint in (
        # Market data
        *_public(
            "Time SystemStatus MaintenanceSchedule Assets AssetPairs Ticker OHLC Depth GroupedBook",
        ),
        *_public("Trades Spread PreTrade PostTrade"),
        *_reads("Level3", "query-open-trades"),
        # Account data
        *_reads("GetApiKeyInfo ListWalletAccounts"),
        *_reads("Balance BalanceEx CreditLines TradeVolume", "query-funds"),
        *_reads("TradeBalance OpenOrders OpenPositions", "query-open-trades"),
        *_reads("QueryOrders OrderAmends", "query-open-trades", "query-closed-trades"),
        *_reads("QueryTrades", "query-closed-trades"),
        *_history("TradesHistory ClosedOrders", "query-closed-trades"),
        *_history("Ledgers QueryLedgers", "query-ledger"),
        *_reads("ExportStatus RetrieveExport", "export-data"),
        *_writes("AddExport RemoveExport", "export-data"),
        # Trading. Orders count against the matching engine's limit, not the key's.
        *_writes("AddOrder AmendOrder", "modify-trades", cost=0),
        *_writes("AddOrderBatch EditOrder", "modify-trades", "close-trades", cost=0),
        *_writes("CancelOrder CancelOrderBatch", "close-trades", cost=0),
        *_writes("CancelAll CancelAllOrdersAfter CancelStrategy", "close-trades"),
        *_writes("AddStrategy", "modify-trades"),
        *_reads("GetOpenStrategies QueryStrategies", "query-open-trades"),
        *_reads("GetClosedStrategies", "query-closed-trades"),
        *_reads("GetWebSocketsToken", "create-ws-token"),
        # Funding and subaccounts
        *_reads("DepositStatus", "query-funds"),
        *_reads("DepositMethods", "query-funds", "add-funds"),
        *_writes("DepositAddresses", "query-funds"),  # makes an address when asked for a new one
        *_reads("WithdrawMethods WithdrawAddresses WithdrawInfo", "query-funds", "withdraw-funds"),
        *_reads("WithdrawStatus", "query-ledger"),
        *_writes(
            "WithdrawCancel WalletTransfer AccountTransfer CreateSubaccount",
            "withdraw-funds",
        ),
        # Earn
        *_reads("Earn/Strategies"),
        *_reads("Earn/Allocations Earn/AllocateStatus Earn/DeallocateStatus", "query-funds"),
        *_writes("Earn/Allocate Earn/Deallocate", "earn-funds"),
        # Prime
        *_reads(
            "GetPrimeSettlementBatch ListPrimeSettlementBatches",
            "query-open-trades",
            "query-closed-trades",
        ),
        *_writes("CreatePrimeSettlementBatch SettlePrimeSettlementBatchAsset", "modify-trades"),
        *_reads("GetOtcSpotTradeHistory", "query-open-trades"),
        *_reads("GetPrimeApiUser ListPrimeApiUsers ListPrimeApiUserKeys"),
        *_writes("CreatePrimeApiUser UpdatePrimeApiUser UpdatePrimeApiUserRoles", "modify-trades"),
        *_writes(
            "CreatePrimeApiUserKey UpdatePrimeApiUserKey DeletePrimeApiUserKey",
            "modify-trades",
        ),
    )
}
