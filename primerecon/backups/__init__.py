"""Backing up the database to one file, and restoring it so that nothing is paid again."""
