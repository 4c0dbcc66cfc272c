"""Statements, the journal, exports and evidence packs."""
