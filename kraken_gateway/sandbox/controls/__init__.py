"""The methods of Firm, by subject."""
