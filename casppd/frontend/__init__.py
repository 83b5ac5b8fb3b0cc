"""What users call: nlpsol, Opti, the redirection of existing scripts, and many solves at once."""
