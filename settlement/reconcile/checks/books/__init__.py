"""The check of the firm's books against Kraken's trades."""
