"""Measures the service beside its peers, and checks every answer. docs/performance.md gives the
method.
"""
