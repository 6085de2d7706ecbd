"""What the proper dispersion models share."""

from abc import abstractmethod
from typing import Any

import numpy as np

from ..tools.typing import Array
from .base import Family, Information, Response, RowTerms
from .links import IDENTITY, Curve, Link


class DispersionFamily(Family):
    """A proper dispersion model: log f = c(y) + n(b) - h(y, a) / phi.

    `prepare` returns y on the family's scale first, and c(y) last.
    """

    scale: Link = IDENTITY

    @abstractmethod
    def half_deviance(self, response: Response, a: Array) -> tuple[Array, Any, Any]:
        """h with its first and second derivatives in a."""

    @abstractmethod
    def mean_information(self, a: Array, precision: Array) -> Array:
        """The expected information for a, given 1 / phi."""

    def normalizer(self, b: Array, precision: Array) -> Curve | tuple[Array, float, float]:
        """n with its first and second derivatives in b."""
        return -0.5 * b, -0.5, 0.0

    def derivatives(self, response: Response, a: Array, b: Array, *further: Any) -> RowTerms:
        precision = np.exp(-b)
        half, slope, bend = self.half_deviance(response, a)
        value, first, second = self.normalizer(b, precision)
        misfit = precision * half
        score = -precision * slope
        return RowTerms(
            response[-1] + value - misfit,
            (score, misfit + first),
            (precision * bend, score, misfit - second),
        )

    def information(self, a: Array, b: Array, *further: Any) -> Information:
        precision = np.exp(-b)
        _, first, second = self.normalizer(b, precision)
        return self.mean_information(a, precision), None, -first - second

    def rough_dispersion(self, y: Array, a: Array, *known: Any) -> Array:
        return 2 * self.half_deviance(self.prepare(y), a)[0]
