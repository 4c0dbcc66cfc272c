"""The operators' pages. A view parses its input, calls one use case and shapes the answer.
docs/contributing.md says how to add a page.
"""
