"""What happened, for people and programs that need telling."""
