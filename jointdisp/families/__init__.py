"""Distributions: per-row log-densities, derivatives, tails, quantiles and sampling."""
