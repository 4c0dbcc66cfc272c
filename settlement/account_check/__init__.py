"""The account check: read-only tests of its keys, and of our assumptions on its own past batches."""
