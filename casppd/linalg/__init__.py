"""Sparse symmetric factorisation, the KKT system and the PSD projection, on plain arrays."""
