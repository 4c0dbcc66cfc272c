"""Every write to Kraken: request, approve, send, read back."""
