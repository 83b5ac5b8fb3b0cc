"""The default method: the same kind of step, on a sequence of penalty-barrier functions."""
