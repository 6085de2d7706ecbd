"""Selection among the terms of estimating equations, without a law for the true covariates.

A submodel is judged by the Wald statistic, under the sandwich, of the coefficients that it drops.
Minus half of that is the profile of a quadratic log-likelihood, which the selectors of the joint
models take.
"""

from typing import Any, NamedTuple

import numpy as np

from ..likelihood.dependence import Dependence
from ..likelihood.least_squares import as_least_squares
from ..selection.smooth_l0 import SmoothL0
from ..selection.terms import Terms
from ..tools.linalg import safe_inverse, submatrix
from ..tools.typing import Array
from .solution import Solution


class Wald:
    """The sandwich covariance of the unknowns, and the statistic of any set of coefficients."""

    def __init__(self, solution: Solution, dependence: Dependence) -> None:
        problem, weights = solution.problem, solution.equations.weights
        middle = dependence.covariance(solution.terms, weights)
        # A row's residual lacks the share of its variance that its leverage takes. Without that
        # share, a level with one row would seem to be known exactly.
        leverages, plain = (
            (problem.whitened**2).sum(axis=1),
            problem.whitened[:, problem.functions :],
        )
        middle[: plain.shape[1], : plain.shape[1]] += plain.T * (weights * leverages) @ plain
        self.covariance = solution.inverse @ middle @ solution.inverse.T
        matrix = problem.coefficients()[1]
        self._params, self._own = solution.params, matrix @ self.covariance @ matrix.T

    def __call__(self, selected: Array) -> float:
        """That of the coefficients which are not `selected`."""
        dropped = np.flatnonzero(~selected)
        values = self._params[dropped]
        return float(values @ safe_inverse(submatrix(self._own, dropped)) @ values)


class Quadratic:
    """A log-likelihood of the candidates alone, as if `spread` were the unknowns' covariance."""

    def __init__(self, solution: Solution, spread: Array, terms: Terms) -> None:
        self._origin, self._matrix = solution.problem.coefficients()
        self._candidates, nobs = terms.owner >= 0, solution.problem.spec.naive.nobs
        self.terms = terms.with_owners(terms.owner[self._candidates])[0]
        scale = 1 / np.linalg.norm(self._matrix[self._candidates], axis=1) / np.sqrt(nobs)
        self.matrix = self._matrix[self._candidates] * scale[:, None]
        estimate = self._origin[self._candidates] * scale + self.matrix @ solution.root.params
        self.covariance = self.matrix @ spread @ self.matrix.T
        precision = np.linalg.inv(self.covariance)
        self.along = spread @ self.matrix.T @ precision
        """How all unknowns move with each candidate."""
        self.empty = solution.root.params - self.along @ estimate
        information = (precision + precision.T) / 2
        point = as_least_squares(estimate, 0.0, 0 * estimate, information, nobs, scale)
        self.likelihood = point.likelihood

    def params(self, coefficients: Array) -> Array:
        """All plain coefficients, from those of `likelihood`."""
        params = self._origin + self._matrix @ (self.empty + self.along @ coefficients)
        params[self._candidates] *= coefficients != 0
        return params


class Selection(NamedTuple):
    selected: Array
    path: dict[str, Any]
    """The fields of a `Path`, as plain data."""
    solution: Solution | None = None
    """That of the penalized equations."""


def best_subset(solution: Solution, selector: SmoothL0, wald: Wald) -> Selection:
    terms, nobs = selector.terms, solution.problem.spec.naive.nobs
    quadratic = Quadratic(solution, wald.covariance, terms)
    estimate = SmoothL0(quadratic.terms, selector.criterion)(quadratic.likelihood)
    table = {key: np.array([s.row[key] for s in estimate.steps]) for key in estimate.steps[0].row}
    table["df"] = table["df"] + len(terms.free) + solution.problem.smoothing_df
    table["deviance"] = nobs - 2 * table.pop("llf")
    table["criterion"] = table["bic"] = table["deviance"] + np.log(nobs) * table["df"]
    params = np.array([quadratic.params(step.coefficients) for step in estimate.steps])
    path = {"params": params, "table": table, "chosen": estimate.chosen_step, "criterion": "bic"}
    selected = np.isin(terms.owner, [-1, *quadratic.terms.owner[estimate.active]])
    return Selection(selected, path | {"stop_reason": estimate.stop_reason})
