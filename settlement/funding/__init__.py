"""What is owed against what is held."""
