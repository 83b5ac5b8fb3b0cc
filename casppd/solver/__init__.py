"""PPD-IPM on a problem in standard form. This layer sees arrays only.

Multipliers have CasADi's sign throughout: the Lagrangian is f + y'c, so y is minus the paper's lambda.
"""
