"""The estimating equations of a specification, in coordinates where they are well scaled."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, stats

from ..tools.naming import listing
from ..tools.typing import Array
from .curves import Curve, StandardShapes
from .equations import Equations, Score
from .integral import IntegralScore
from .linear import LinearScore
from .naive import NaiveFit, fit_naive, whitener
from .profile import ProfileEquations
from .shapes import Shapes
from .smoothing import LocalRegression, Windows, choose_bandwidth, least_reach
from .specification import ErrorSpecification, predictor_offsets
from .working import ConditionalNormal, MarginalDensity

# How far lattices reach beyond the measured range, in standard deviations of the error.
_MARGIN = 12.0
_ROWS_PER_TABLE = 60
_ROWS_PER_FUNCTION = 10
_MAX_LOCAL_UNKNOWNS = 3000


@dataclass(frozen=True)
class Problem:
    """Equations in unknowns whose naive standard errors are about 1.

    The coefficients are `origin + basis @ unknowns`: first the values of the functions theta at
    one point, if there are any, then the plain coefficients.
    """

    equations: Equations
    start: Array
    origin: Array
    basis: Array
    functions: int
    notes: list[str]
    smoothing_df: float = 0.0

    @property
    def nobs(self) -> float:
        return float(self.equations.weights.sum())

    def coefficients(self) -> tuple[Array, Array]:
        """The plain coefficients, as an affine function of all the unknowns."""
        matrix = np.zeros((len(self.origin) - self.functions, self.equations.size))
        matrix[:, : len(matrix)] = self.basis[self.functions :, self.functions :]
        return self.origin[self.functions :], matrix

    def curves(self) -> tuple[Array, Array]:
        """Likewise theta, indexed by (point of the grid, function)."""
        assert isinstance(self.equations, ProfileEquations)
        functions, bases = self.functions, self.equations.bases
        size = len(self.origin) - functions
        own = linalg.block_diag(*(self.basis[:functions, :functions] @ bases[:, :functions]))
        matrix = np.hstack([np.tile(self.basis[:functions, functions:], (len(bases), 1)), own])
        return self.origin[:functions], matrix.reshape(len(bases), functions, size + own.shape[1])


def build_problem(
    specification: ErrorSpecification, working_mass: Array | None, bandwidth: float | None
) -> Problem:
    """Fit the naive model, and set the equations up around it."""
    dataset, law, weights = specification.dataset, specification.response, specification.weights
    varying, mean_size = specification.varying_columns, len(dataset.mean)
    order = varying + specification.fixed_columns
    offsets = predictor_offsets(dataset.options, len(weights))
    pilot, design = _fit_pilot(specification, offsets)
    information = _information(specification, pilot)

    origin = np.r_[pilot.mean[:mean_size], pilot.disp][order]
    basis = linalg.block_diag(
        whitener(dataset.designs["mean"][:, order[:mean_size]], weights * information),
        whitener(dataset.designs["disp"], weights / 2),
    )
    score, loadings, notes = build_score(specification, working_mass, design)
    loadings = loadings[:, :, order]
    at_origin, loadings = loadings @ origin, loadings @ basis
    at_origin[:, 0] += offsets[0]
    unit, shift = 1.0, np.zeros(len(weights))
    if law.has_dispersion:
        # Measured from the naive level in naive residual deviations, y has no units left.
        means = 1 + (
            score.shapes.mean_count if isinstance(score, IntegralScore) else len(score.working.cov)
        )
        unit, shift = np.exp(np.average(pilot.log_phi, weights=weights) / 2), at_origin[:, 0].copy()
        at_origin[:, 0] = 0.0
        at_origin[:, :means] /= unit
        loadings[:, :means] /= unit
        at_origin[:, means] += offsets[1] - 2 * np.log(unit)
        score = replace(score, y=(score.y - shift) / unit)
    if not varying:
        equations = Equations(score, loadings, at_origin, weights)
        return Problem(equations, np.zeros(len(origin)), origin, basis, 0, notes)

    functions, index = len(varying), dataset.options["smooth"]
    whitened = dataset.designs["mean"][:, order[:mean_size]] @ basis[:mean_size]
    columns = whitened[:, :functions]
    extra = design[:, mean_size:] @ pilot.mean[mean_size:]
    least = least_reach(index, _informative_masses(specification), _ROWS_PER_FUNCTION * functions)
    how = "as given" if bandwidth else "by cross-validation"
    bandwidth = bandwidth or choose_bandwidth(
        law, dataset.endog, pilot, extra, index, columns, weights, information, least
    )
    windows = Windows.build(bandwidth, least)
    smoother = LocalRegression(windows, index, columns, weights * information)
    gram = smoother.gram()
    roots = _window_factors(gram, windows, specification)
    fitted = smoother.coefficients(np.column_stack([extra, whitened[:, functions:]]), gram)
    equations = ProfileEquations(
        score,
        np.ascontiguousarray(loadings[:, :, functions:]),
        at_origin,
        weights,
        np.ascontiguousarray(loadings[:, :, :functions]),
        smoother.at_rows(fitted[:, :functions, 1:]),
        index,
        windows,
        np.linalg.inv(roots),
    )
    start = np.r_[np.zeros(len(origin) - functions), (roots @ fitted[:, :, :1]).ravel()]
    notes.append(
        f"Local linear in {specification.smooth}, biweight kernel with standard deviation "
        f"{bandwidth:.4g} ({how}){', wider where the data are sparse' * windows.widened}."
    )
    smoothing_df = float((weights * information) @ smoother.leverage(gram))
    return Problem(equations, start, origin, basis, functions, notes, smoothing_df)


def build_score(
    specification: ErrorSpecification, working_mass: Array | None, design: Array
) -> tuple[Score, Array, list[str]]:
    """The score, its loadings on the coefficients, and what a summary should say about it."""
    dataset, law, weights = specification.dataset, specification.response, specification.weights
    observed, error_var = specification.observed, specification.error_var
    curves, slopes, linear = analyse_terms(specification)
    clean = np.ones(design.shape[1], dtype=bool)
    clean[curves[0].columns] = False
    # The pilot's further columns repeat those with varying coefficients.
    repeated = clean[len(dataset.mean) :]
    repeated[:] = np.resize(clean[specification.varying_columns], len(repeated))
    score: Score
    if linear and working_mass is None:
        centre, scale = observed.mean(axis=0), observed.std(axis=0)
        observed, error_var = (observed - centre) / scale, error_var / scale**2
        working, conditional = (
            ConditionalNormal.from_moments(observed, error_var, covariates, weights)
            for covariates in (design[:, :0], design[:, clean])
        )
        score = LinearScore(law, dataset.endog, observed, error_var, working, conditional)
        parts = [curves[0].loadings(curves[0].everywhere(centre), slopes * scale[:, None])]
        parts += [dataset.designs["disp"][:, None]] * law.has_dispersion
        return score, _join(parts), ["Working density: normal."]

    marginal = MarginalDensity.from_moments(observed[:, 0], error_var[:, 0], weights)
    margin = _MARGIN * error_var.max() ** 0.5 + marginal.scale
    ends = np.array([curve.domain(observed, margin) for curve in curves])
    domain = float(ends[:, 0].max()), float(ends[:, 1].min())
    standard = [StandardShapes.build(curve, observed, domain) for curve in curves]
    parts = [shapes.loadings() for shapes in standard]
    shapes = Shapes(
        lambda rows, x: np.concatenate([each(rows, x) for each in standard], axis=2),
        parts[0].shape[1] - 1,
        all(curve.shared for curve in curves),
    )
    if shapes.shared:
        shapes = replace(shapes, jumps=shapes.find_jumps(observed.min(), observed.max()))
    patterns = len(np.unique(np.hstack([error_var, *(curve.scale for curve in curves)]), axis=0))
    # With a varying coefficient of X, every row has a shape of its own.
    tabulated = (
        shapes.shared
        and patterns * _ROWS_PER_TABLE <= min(len(weights), IntegralScore.block_rows)
        and not set(curves[0].columns) & set(specification.varying_columns)
    )
    score = IntegralScore(
        law,
        dataset.endog,
        observed,
        error_var,
        shapes,
        replace(marginal, mass=working_mass),
        ConditionalNormal.from_moments(observed, error_var, design[:, clean], weights),
        tabulated,
        refinement=2 * bool(len(shapes.jumps)),
    )
    notes = [f"Working density: {'normal' if working_mass is None else 'as given'}."]
    if np.isfinite(domain).any():
        notes.append(
            f"The terms in {specification.names[0]} are not defined far beyond its measured range, "
            "so they are held at their end values there."
        )
    return score, _join(parts), notes


def analyse_terms(specification: ErrorSpecification) -> tuple[list[Curve], Array, bool]:
    """The curve of each part, the mean's slopes, and whether those are all there is to it."""
    dataset, names = specification.dataset, specification.names
    parts = [(dataset.mean, dataset.designs["mean"]), (dataset.disp, dataset.designs["disp"])]
    curves = [
        Curve.split(part, matrix, names, dataset)
        for part, matrix in parts[: 1 + specification.response.has_dispersion]
    ]
    slopes, bent = curves[0].slopes(specification.observed)
    for curve in curves[1:]:
        bent += [f"{term} in the dispersion" for term in curve.slopes(specification.observed)[1]]
        bent += [f"{term} in the dispersion" for term in curve.noisy.terms]
    if bent and len(names) > 1:
        raise ValueError(
            f"Several error-prone variables ({listing(names)}) must all enter the mean linearly, "
            f"which {listing(dict.fromkeys(bent))} does not. Remove such terms, or treat only one "
            "variable as measured with error."
        )
    return curves, slopes, not bent


def _join(parts: list[Array]) -> Array:
    """Loadings of both predictors, each on its own coefficients."""
    if len(parts) == 1:
        return parts[0]
    mean, disp = parts
    joined = np.pad(mean, ((0, 0), (0, disp.shape[1]), (0, disp.shape[2])))
    joined[:, mean.shape[1] :, mean.shape[2] :] = disp
    return joined


def _fit_pilot(
    specification: ErrorSpecification, offsets: tuple[Array, Array]
) -> tuple[NaiveFit, Array]:
    """The naive fit and its design, in which polynomials in ranks stand in for theta."""
    dataset, varying = specification.dataset, specification.varying_columns
    designs = [dataset.designs["mean"]]
    if varying:
        ranks = stats.rankdata(dataset.options["smooth"], method="dense")
        enough = int(min(ranks.max() - 2, specification.weights.sum() / (20 * len(varying))))
        polynomials = np.polynomial.legendre.legvander(2 * (ranks - 0.5) / ranks.max() - 1, 6)
        for degree in (3, 6):
            if degree <= enough:
                extra = (
                    polynomials[:, 1 : degree + 1, None] * dataset.designs["mean"][:, None, varying]
                )
                designs.insert(
                    0, np.hstack([dataset.designs["mean"], extra.reshape(len(ranks), -1)])
                )
    for design in designs:
        pilot = fit_naive(
            specification.response,
            dataset.endog,
            (design, dataset.designs["disp"]),
            offsets,
            specification.weights,
        )
        if pilot.converged:
            return pilot, design
    runaway = np.array(dataset.param_names)[pilot.last_step > 0.2 * pilot.last_step.max()].tolist()
    cause = {
        "binomial": "separate the rows with 0 from those with 1",
        "poisson": "single out rows whose counts are all 0",
        "normal": "fit some rows exactly, so that their variance goes to 0",
    }[specification.family]
    raise ValueError(
        f"The estimating equations have no root, even without a correction: the terms {cause}"
        f"{f' (see {listing(runaway)})' if runaway else ''}. Remove a term, or merge rare levels."
    )


def _information(specification: ErrorSpecification, pilot: NaiveFit) -> Array:
    """Roughly what each row tells about its linear predictor."""
    information = specification.response.information(pilot.eta, pilot.log_phi)
    if specification.family != "poisson":
        return information
    # Large counts are far less precise than they look, because the error overdisperses them.
    y, weights = specification.dataset.endog, specification.weights
    excess = weights @ ((y - information) ** 2 - information) / (weights @ information**2)
    return information / (1 + max(excess, 0.0) * information)


def _informative_masses(specification: ErrorSpecification) -> list[Array]:
    """The weights of each kind of row that every window needs some of."""
    y, exog = specification.dataset.endog, specification.dataset.designs["mean"]
    kinds = {"binomial": [y == 0, y == 1], "poisson": [y > 0], "normal": [np.isfinite(y)]}
    groups = [np.isfinite(y)]
    for column in exog[:, specification.varying_columns[1:]].T:
        values, counts = np.unique(column, return_counts=True)
        groups.append(column != values[counts.argmax()])
        if len(values) == 2:
            groups.append(~groups[-1])
    weights = specification.weights
    return [weights * kind * group for kind in kinds[specification.family] for group in groups]


def _window_factors(gram: Array, windows: Windows, specification: ErrorSpecification) -> Array:
    """The upper Cholesky factor of each window's information."""
    smooth = specification.smooth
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
