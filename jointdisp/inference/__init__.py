"""Covariances, tests, prediction, marginal effects, influence and the bootstrap."""
