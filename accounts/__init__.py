"""People, roles, tokens, Kraken accounts, credentials and the audit log."""
