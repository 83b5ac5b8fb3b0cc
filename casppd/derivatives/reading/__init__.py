"""From CasADi's functions to a scalar graph."""
