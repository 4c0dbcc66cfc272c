"""The operators' pages. A view parses, calls one use case and shapes the answer."""
