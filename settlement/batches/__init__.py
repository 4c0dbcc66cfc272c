"""Batches, legs, transfers, netting and the proof of each leg."""
