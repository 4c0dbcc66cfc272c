"""The pages about funding and transfers."""
