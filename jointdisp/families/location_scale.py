"""Derivatives of functions of z = (x - a) / sqrt(phi), and the logs of the usual cdfs."""

import numpy as np
from scipy import special

from ..tools.typing import Array
from .base import RowTerms
from .links import Curve, Link


def in_scales(z: Array, slope: Array, curve: Curve) -> RowTerms:
    """A function of z as one of a and b, where `slope` is dz / da."""
    value, first, second = curve
    both = first + z * second
    return RowTerms(
        value,
        (slope * first, -z * first / 2),
        (-slope * slope * second, slope * both / 2, -z * both / 4),
    )


def mirrored(curve: Curve) -> Curve:
    """A function's value and derivatives at -z, as those of a function of z."""
    return curve[0], -curve[1], curve[2]


def log_normal_cdf(z: Array) -> Curve:
    hazard = np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))
    # Far to the left z + hazard cancels, and Mills's series takes over.
    inverse = 1 / (z * z)
    series = 1 - inverse * (1 - inverse * (6 - 50 * inverse))
    return special.log_ndtr(z), hazard, -np.where(z < -100, series, hazard * (z + hazard))


def _log_logistic_cdf(z: Array) -> Curve:
    rest = special.expit(-z)
    return special.log_expit(z), rest, -rest * special.expit(z)


def log_extreme_tail(z: Array, upper: bool) -> Curve:
    """For the smallest extreme value, whose upper tail is exp(-e^z)."""
    rate = np.exp(z if upper else np.minimum(z, 50.0))
    if upper:
        return -rate, -rate, -rate
    first = 1 / special.exprel(rate)
    value = np.where(rate < 1, z + np.log(special.exprel(-rate)), np.log1p(-np.exp(-rate)))
    return value, first, first * np.where(rate < 1e-6, -rate / 2, 1 - rate - first)


def log_link_tail(link: Link, z: Array, upper: bool) -> Curve:
    """log F(z), or log(1 - F(z)), for the cdf F that is the inverse of a link."""
    if link.name in ("logit", "probit"):
        curve = _log_logistic_cdf if link.name == "logit" else log_normal_cdf
        return mirrored(curve(-z)) if upper else curve(z)
    if link.name == "cloglog":
        return log_extreme_tail(z, upper)
    if link.name == "loglog":
        return mirrored(log_extreme_tail(-z, not upper))
    value, slope, bend = link.inverse(z)
    value, slope, bend = (1 - value, -slope, -bend) if upper else (value, slope, bend)
    value = np.maximum(value, 1e-300)  # a tail that has rounded to 0 may have no weight
    return np.log(value), slope / value, bend / value - (slope / value) ** 2
