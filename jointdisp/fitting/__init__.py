"""Maximizing a likelihood, and the verdict on how a fit ended."""
