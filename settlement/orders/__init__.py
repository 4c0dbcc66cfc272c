"""Spot and Futures orders: what we placed, and what became of it."""
