"""Post-trade settlement and reconciliation for Kraken Prime."""
