"""Whether casppd works on this machine: solves with known answers, the child that runs them, and `casppd doctor`."""
