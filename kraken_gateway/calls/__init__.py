"""The typed methods of KrakenClient, by subject."""
