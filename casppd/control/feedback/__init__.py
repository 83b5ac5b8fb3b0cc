"""Solving again at every sample: the controller and the estimator."""
