"""A break's life, from the finding that opens the break to whatever closes it."""
