"""Matching the firm's books with Kraken's trades."""
