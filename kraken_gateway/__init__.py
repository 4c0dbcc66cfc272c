"""Kraken's wire: signing, limits, errors, asset names and typed replies. Imports no Django."""
