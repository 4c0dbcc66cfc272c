"""The client for Spot and Prime REST."""

from kraken_gateway.calls.account import AccountCalls
from kraken_gateway.calls.api_users import ApiUserCalls
from kraken_gateway.calls.history import HistoryCalls
from kraken_gateway.calls.settlement import SettlementCalls
from kraken_gateway.calls.trading import TradingCalls
from kraken_gateway.calls.transfers import TransferCalls
from kraken_gateway.rest import Turns

__all__ = ["KrakenClient", "Turns"]


class KrakenClient(
    AccountCalls,
    HistoryCalls,
    SettlementCalls,
    ApiUserCalls,
    TradingCalls,
    TransferCalls,
):
    """Every failure is a KrakenError.

    A read is tried again once after a stale nonce; a write never is.
    """
