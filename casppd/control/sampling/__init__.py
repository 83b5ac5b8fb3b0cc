"""What the controller and the estimator share."""
