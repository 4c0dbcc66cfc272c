"""Spot orders: the value, its local checks, and its two wire forms."""
