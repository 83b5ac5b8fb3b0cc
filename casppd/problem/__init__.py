"""From CasADi expressions to the solver's standard form, and from its answer back to the user's units."""
