"""Reformulation: simple bounds, slacks, fixed variables and scaling."""
