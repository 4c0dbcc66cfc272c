"""Files in: Kraken's exports, saved replies and the firm's books."""
