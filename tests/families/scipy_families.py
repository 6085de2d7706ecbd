"""Functions for CustomFamily, in a module so that results can be saved."""

import numpy as np
from scipy import stats


def normal(mu, phi):
    return stats.norm(mu, np.sqrt(phi))


def gamma(mu, phi):
    return stats.gamma(1 / phi, scale=mu * phi)


def negative_binomial(mu, phi):
    return stats.nbinom(1 / phi, 1 / (1 + mu * phi))


def beta(mu, phi):
    return stats.beta(mu / phi, (1 - mu) / phi)


def gumbel(mu, phi):
    """mu is the mode, and phi is in the units of y."""
    return stats.gumbel_r(mu, phi)
