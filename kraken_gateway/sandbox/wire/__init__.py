"""How the practice Kraken speaks: authentication, endpoints and streams."""
