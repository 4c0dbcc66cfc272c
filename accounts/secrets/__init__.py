"""Kraken keys and other secrets, encrypted at rest."""
