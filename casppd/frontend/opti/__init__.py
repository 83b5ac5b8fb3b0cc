"""The counterpart of casadi.Opti."""
