"""Spot and Futures orders as instructions: their requests, guards and handlers."""
