"""Checks, breaks and their workflow."""
