"""A call from CasADi: its arguments and results as matrices, and the solver as a node of a graph."""
