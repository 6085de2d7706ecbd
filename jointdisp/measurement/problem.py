"""The naive fit, and the coordinates around it in which estimating equations are well scaled."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import linalg, stats

from ..design.scaled_columns import Columns, column_moments
from ..fitting import outcome
from ..fitting.maximum_likelihood import fit_subset
from ..likelihood import DISPERSION, MEAN, Point
from ..tools.naming import listing
from ..tools.typing import Array
from .equations import Equations, Score
from .profile import ProfileEquations
from .smoothing import LocalRegression, Windows, choose_bandwidth, least_reach
from .specification import ErrorSpecification

_ROWS_PER_FUNCTION = 10
_MAX_LOCAL_UNKNOWNS = 3000
# Those of the polynomials that stand in for theta in the naive fit.
_DEGREES, _MOST_POLYNOMIALS = (3, 6, 12, 24, 48), 100


@dataclass(frozen=True)
class Problem:
    """Unknowns whose naive standard errors are about 1.

    The coefficients are `origin + basis @ unknowns`: first the values of the functions theta at
    one point, if there are any, then the plain coefficients.
    """

    spec: ErrorSpecification
    origin: Array
    basis: Array
    unit: float
    """The naive residual deviation of a normal response."""
    whitened: Array
    """The mean's columns in the unknowns, times the root of each row's information."""
    start: Array
    local: dict[str, Any] = field(default_factory=dict)
    """What `ProfileEquations` needs of the windows."""
    smoothing_df: float = 0.0

    @property
    def functions(self) -> int:
        return len(self.spec.varying_columns)

    def coefficients(self) -> tuple[Array, Array]:
        """The plain coefficients, as an affine function of all the unknowns."""
        matrix = np.zeros((len(self.origin) - self.functions, len(self.start)))
        matrix[:, : len(matrix)] = self.basis[self.functions :, self.functions :]
        return self.origin[self.functions :], matrix

    def curves(self) -> tuple[Array, Array]:
        """Likewise theta, indexed by (point of the grid, function)."""
        functions, bases = self.functions, self.local["bases"]
        own = linalg.block_diag(*(self.basis[:functions, :functions] @ bases[:, :functions]))
        matrix = np.hstack([np.tile(self.basis[:functions, functions:], (len(bases), 1)), own])
        return self.origin[:functions], matrix.reshape(len(bases), functions, -1)

    def equations(self, score: Score, parts: list[Array]) -> Equations:
        """`parts` has the derivatives of each predictor's coordinates by its own coefficients."""
        spec, functions, (_, means, width) = self.spec, self.functions, parts[MEAN].shape
        loadings = np.zeros((len(score.y), sum(p.shape[1] for p in parts), len(self.origin)))
        loadings[:, :means, :width] = parts[MEAN]
        loadings[:, means:, width:] = parts[DISPERSION] if spec.law.has_variance else 0.0
        loadings = loadings[:, :, [*spec.varying_columns, *spec.fixed_columns]]
        offsets, loadings = loadings @ self.origin, loadings @ self.basis
        for predictor, level in zip(spec.naive.likelihood.predictors, (0, means), strict=True):
            for known in predictor.offset, predictor.shift:
                if known is not None:
                    offsets[:, level] += known
        if spec.law.has_variance:
            # Measured from the naive level in naive residual deviations, y has no units left.
            score = replace(score, y=(score.y - offsets[:, 0]) / self.unit)
            offsets[:, 0] = 0.0
            offsets[:, :means] /= self.unit
            loadings[:, :means] /= self.unit
            offsets[:, means] -= 2 * np.log(self.unit)
        if not functions:
            return Equations(score, loadings, offsets, spec.weights)
        varying, plain = map(np.ascontiguousarray, np.split(loadings, [functions], axis=2))
        return ProfileEquations(score, plain, offsets, spec.weights, varying, **self.local)


def _whitener(design: Array, weights: Array) -> Array:
    """The upper triangular matrix that makes the columns orthonormal under the weights."""
    return np.linalg.inv(np.linalg.qr(design * np.sqrt(weights)[:, None], mode="r"))


def build_problem(spec: ErrorSpecification) -> Problem:
    spec.naive.require_rows()
    designs, weights, pilot = spec.dataset.designs, spec.weights, _naive_fit(spec)
    order, width = [*spec.varying_columns, *spec.fixed_columns], len(spec.dataset.mean)
    likelihood, scales = pilot.likelihood, pilot.scales()
    mean, disp = np.split(likelihood.to_params(pilot.coefficients), [likelihood.edges[DISPERSION]])
    nominal = information = likelihood.family.information(*scales)[0]
    if spec.family == "poisson":
        # Large counts are far less precise than they look, because the error overdisperses them.
        excess = weights @ ((likelihood.y - nominal) ** 2 - nominal) / (weights @ nominal**2)
        information = nominal / (1 + max(excess, 0.0) * nominal)
    design = designs["mean"][:, order[:width]]
    bases = _whitener(design, weights * information), _whitener(designs["disp"], weights / 2)
    columns = design @ bases[MEAN]
    problem = Problem(
        spec,
        np.r_[mean[:width], disp][order],
        linalg.block_diag(*bases),
        np.exp(np.average(scales[DISPERSION], weights=weights) / 2),
        columns * np.sqrt(information)[:, None],
        np.zeros(len(order)),
    )
    if not spec.varying_columns:
        return problem
    curve = likelihood.predictors[MEAN].columns.matrix[:, width:] @ mean[width:]
    target = curve + spec.law.scores(likelihood.y, *scales)[0] / nominal
    return _with_windows(problem, columns, information, curve, target)


def _with_windows(
    problem: Problem, columns: Array, information: Array, curve: Array, target: Array
) -> Problem:
    """`curve` is what the naive fit's polynomials add, and `target` that plus a scoring step."""
    spec, functions = problem.spec, problem.functions
    index, weights, varying = spec.dataset.options["smooth"], spec.weights, columns[:, :functions]
    least = least_reach(index, _informative_masses(spec), _ROWS_PER_FUNCTION * functions)
    width = spec.bandwidth or choose_bandwidth(target, index, varying, weights, information, least)
    windows = Windows.build(width, least)
    smoother = LocalRegression(windows, index, varying, weights * information)
    gram = smoother.gram()
    roots = _window_factors(gram, windows, spec.smooth)
    fitted = smoother.coefficients(np.column_stack([curve, columns[:, functions:]]), gram)
    projection = np.zeros((len(index), functions, len(spec.fixed_columns)))
    projection[:, :, : fitted.shape[2] - 1] = smoother.at_rows(fitted[:, :functions, 1:])
    local = {"projection": projection, "index": index, "windows": windows}
    return replace(
        problem,
        start=np.r_[problem.start[functions:], (roots @ fitted[:, :, :1]).ravel()],
        local=local | {"bases": np.linalg.inv(roots)},
        smoothing_df=float((weights * information) @ smoother.leverage(gram)),
    )


def _with_polynomials(spec: ErrorSpecification, plain: Point) -> Point:
    """The naive fit in which polynomials in ranks stand in for theta; BIC picks their degree."""
    likelihood, exog, best = plain.likelihood, spec.dataset.designs["mean"], plain
    ranks = stats.rankdata(spec.dataset.options["smooth"], method="dense")
    room = min(likelihood.nobs / 20, _MOST_POLYNOMIALS) / len(spec.varying_columns)
    for degree in (d for d in _DEGREES if d <= min(ranks.max() - 2, room)):
        powers = np.polynomial.legendre.legvander(2 * (ranks - 0.5) / ranks.max() - 1, degree)
        extra = (powers[:, 1:, None] * exog[:, None, spec.varying_columns]).reshape(len(exog), -1)
        own, (center, scale) = likelihood.predictors[MEAN].columns, column_moments(extra)
        moments = np.r_[own.center, center * (own.intercept is not None)], np.r_[own.scale, scale]
        design = np.hstack([exog, extra])
        wider = Columns(design, np.arange(design.shape[1]), *moments, own.intercept).kept()
        larger = likelihood.with_columns([wider, likelihood.predictors[DISPERSION].columns])
        fit = fit_subset(replace(larger, collinear=True), np.arange(larger.size), None)
        price = np.log(larger.nobs) / 2 * (larger.size - best.likelihood.size)
        if fit.status == outcome.CONVERGED and (degree <= 6 or fit.value > best.value + price):
            best = larger.at(fit.coefficients)
    return best


def _naive_fit(spec: ErrorSpecification) -> Point:
    likelihood = spec.naive.likelihood
    fit = fit_subset(likelihood, np.arange(likelihood.size), None)
    if fit.status == outcome.CONVERGED:
        point = likelihood.at(fit.coefficients)
        return _with_polynomials(spec, point) if spec.varying_columns else point
    blame = np.zeros(likelihood.size) if fit.suspects is None else np.abs(fit.suspects)
    runaway = np.array(spec.naive.names)[blame > 0.2 * blame.max()].tolist()
    cause = {
        "binomial": "separate the rows with 0 from those with 1",
        "poisson": "single out rows whose counts are all 0",
        "normal": "fit some rows exactly, so that their variance goes to 0",
    }[spec.family]
    raise ValueError(
        f"The estimating equations have no root, even without a correction: the terms {cause}"
        f"{f' (see {listing(runaway)})' if runaway else ''}. Remove a term, or merge rare levels."
    )


def _informative_masses(spec: ErrorSpecification) -> list[Array]:
    """The weights of each kind of row that every window needs some of."""
    y, exog = spec.dataset.endog, spec.dataset.designs["mean"]
    kinds = {"binomial": [y == 0, y == 1], "poisson": [y > 0], "normal": [np.isfinite(y)]}
    groups = [np.isfinite(y)]
    for column in exog[:, spec.varying_columns[1:]].T:
        values, counts = np.unique(column, return_counts=True)
        groups.append(column != values[counts.argmax()])
        if len(values) == 2:
            groups.append(~groups[-1])
    weights = spec.weights
    return [weights * kind * group for kind in kinds[spec.family] for group in groups]


def _window_factors(gram: Array, windows: Windows, smooth: str | None) -> Array:
    """The upper Cholesky factor of each window's information."""
    if gram.shape[0] * gram.shape[1] > _MAX_LOCAL_UNKNOWNS:
        raise ValueError(
            f"Bandwidth {windows.bandwidth:.4g} needs more than {_MAX_LOCAL_UNKNOWNS:,} local "
            f"unknowns along {smooth!r}. Use a larger bandwidth, or fewer varying terms."
        )
    singular = ~(np.linalg.cond(gram) < 1e10)
    if singular.any():
        raise ValueError(
            f"The varying terms cannot be told apart near {smooth} = "
            f"{windows.grid[singular][0]:.4g}. Use a larger bandwidth, or fewer varying terms."
        )
    return np.linalg.cholesky(gram).transpose(0, 2, 1)
