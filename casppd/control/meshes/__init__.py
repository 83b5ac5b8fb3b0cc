"""Piecewise polynomials, and the schemes that choose them."""
