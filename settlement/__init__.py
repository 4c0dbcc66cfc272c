"""One Django app per subject. Imports run one way; pyproject.toml gives the order."""
