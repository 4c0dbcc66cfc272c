"""A trading firm for the demo. All of it reaches the service through the practice Kraken."""
