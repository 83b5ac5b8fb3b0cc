"""One call of a solver: its arguments, callbacks, output and statistics."""
