"""The REST API. A view parses, calls one use case and shapes the answer."""
