"""One solve, from its arguments to its result; its diagnosis and its sensitivities."""
