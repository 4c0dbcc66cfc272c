"""Proving who someone is: passwords, second factors and tokens."""
