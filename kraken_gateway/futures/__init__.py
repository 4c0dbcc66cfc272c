"""Kraken Futures, which has its own keys, signature and call budget."""
