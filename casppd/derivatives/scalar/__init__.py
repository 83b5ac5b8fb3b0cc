"""Our own form of a model: a graph of scalar operations."""
