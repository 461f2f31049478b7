"""The Monte Carlo solver: from a model to walkers, and from their sums to correlators."""
