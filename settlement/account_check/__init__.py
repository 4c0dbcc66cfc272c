"""Read-only tests of an account's keys, and of our assumptions against its past batches."""
