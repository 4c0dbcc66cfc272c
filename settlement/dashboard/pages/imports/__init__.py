"""The pages about uploaded files."""
