"""Comparing solvers on model files, with every result checked independently."""
