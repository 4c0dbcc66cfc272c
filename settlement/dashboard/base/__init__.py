"""What every page builds on: views, lists, forms and navigation."""
