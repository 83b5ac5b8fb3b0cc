"""From expressions to values, Jacobian and Hessian: by repeated pattern, or by CasADi on the whole graph."""
