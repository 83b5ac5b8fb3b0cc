"""One call of the solver, as every front end makes it: its options, its log, and its outcome."""
