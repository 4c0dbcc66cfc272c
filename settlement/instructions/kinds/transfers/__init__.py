"""Moving the firm's own funds within Kraken."""
