"""Money rules as plain functions without Django. The checks and the pack verifier share them."""
