"""What every estimator shares: observed series, likelihoods, unknowns and curves over time."""
