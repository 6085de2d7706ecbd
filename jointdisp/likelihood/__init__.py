"""The one place where a family, links, weights and designs make a score or an information.

All is in the coordinates of scaled columns, with the coefficients of one part after another.
"""

from .log_likelihood import Likelihood
from .point import Point
from .predictor import DISPERSION, MEAN, Predictor
from .regression import Regression

__all__ = ["DISPERSION", "MEAN", "Likelihood", "Point", "Predictor", "Regression"]
