"""Evidence packs. Only making.py uses Django, so that a pack can be verified with no database."""
