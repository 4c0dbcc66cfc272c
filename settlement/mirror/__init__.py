"""What Kraken says: trades, ledger entries, balances and reference data."""
