"""Model predictive control: solving again at every sample."""
