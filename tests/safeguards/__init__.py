"""Removes each safeguard of the money path in turn, and shows a test that fails without it.

    .venv/bin/python -m tests.safeguards [WORD ...]

The safeguards are listed in the TOML files beside this one. A general mutation tool would try
thousands of edits against tests that each need PostgreSQL and the sandbox, which takes hours. A
list of real safeguards takes minutes.
"""
