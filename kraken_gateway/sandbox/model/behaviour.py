"""How Kraken treats one firm, including the opposite of each thing that it leaves undocumented."""

from dataclasses import dataclass


@dataclass(slots=True, kw_only=True)
class Behaviour:
    # Timing. None means never: call Firm.confirm, Firm.finish_transfers or Firm.complete instead.
    confirm_delay_seconds: float | None = 0
    transfer_delay_seconds: float | None = 0
    complete_delay_seconds: float | None = 0
    export_delay_seconds: float = 0
    deallocate_delay_seconds: float = 0

    # Limits.
    rate_limits: bool = True
    history_call_cost: int = 2
    stream_page_size: int = 500
    lockout_after: int = 10  # bad keys or signatures within lockout_seconds
    lockout_seconds: int = 900
    # GetApiKeyInfo reports it, but a late nonce is refused all the same
    stated_nonce_window: int = 0
    credit_limit: str = "5000000"  # USD
    spot_fee_rate: str = "0.0025"

    # Undocumented by Kraken. The defaults are the likely answers.
    fees_netted: bool = True
    transfer_id_is_refid: bool = True
    leg_decimals: int | None = None  # None: the asset's own decimals
    truncates_legs: bool = False
    lists_transfers: bool = True
    side_applies_to_quote: bool = False  # on trades sized in the quote currency
    trade_ids_are_stream_ids: bool = True
    batches_pending_trades: bool = False
    # a balance is listed as AAPLx.T, while its ledger rows say AAPLx
    suffixes_tokenized: bool = True
    reverses_batch_status: bool = False  # Futures promises no order for a batch's results
    gives_account_id: bool = True  # the IIBAN, in GetApiKeyInfo and in Futures' key check
    # the firm's first stream key belongs to a Prime API user; set it in add_firm
    lists_stream_key: bool = True
    # the stream opens, and answers a Trade subscription with an error
    refuses_trade_stream: bool = False

    # When false a repeated Settle pays again, so that only the caller can prevent a double payment.
    locks_legs: bool = True
