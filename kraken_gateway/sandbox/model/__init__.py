"""What the practice Kraken holds and how it changes. Nothing here knows about sockets."""
