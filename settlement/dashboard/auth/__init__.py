"""Signing in, second factors and single sign-on."""
