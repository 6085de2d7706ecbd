"""Ma and Li's penalized estimating equations, U(beta) = n p'(beta), along a path of alphas.

The path is that of their linearization. The steps that may be chosen are then solved exactly.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ..fitting.outcome import Fit
from ..selection.objective import Objective
from ..selection.penalized import Penalized
from ..selection.quadratic import GroupPenalty, minimize_quadratic
from ..tools.linalg import make_definite, submatrix
from ..tools.typing import Array
from .roots import Evaluation, follow
from .selection import Quadratic, Selection, Wald
from .solution import Solution

_RATIO = 1.1  # of neighbouring alphas


def _penalized_step(
    groups: GroupPenalty, lengths: Array, tol: float, params: Array, total: Array, slope: Array
) -> Array:
    """The step that solves linearized penalized equations, whose first unknowns are the sizes.

    Their slope is not symmetric, so they belong to no objective. Its symmetric part makes a
    quadratic, and the rest is moved into that quadratic's gradient until nothing changes.
    """
    own, sides = len(lengths), np.column_stack([slope[:, : len(lengths)] * lengths, total])
    try:
        solved = np.linalg.solve(slope[own:, own:], sides[own:])
        profiled = (sides[:own] - slope[:own, own:] @ solved) * lengths[:, None]
        matrix, pull = profiled[:, :-1], profiled[:, -1]
        symmetric = make_definite((matrix + matrix.T) / 2)
    except np.linalg.LinAlgError:
        return np.full(len(params), np.nan)
    start = sizes = params[:own] / lengths
    for _ in range(50):
        gradient = matrix @ (sizes - start) - pull
        before, sizes = sizes, minimize_quadratic(symmetric, gradient, sizes, groups, tol)
        moved, whole = (np.abs(lengths * (sizes - end)).max() for end in (before, start))
        if moved <= max(tol, 1e-3 * whole):
            break
    return np.r_[sizes * lengths - params[:own], solved[:, -1] - solved[:, :-1] @ (sizes - start)]


def _exact(
    solution: Solution, quadratic: Quadratic, objective: Objective, alpha: float, rough: Fit
) -> tuple[Solution, Array] | None:
    """The root of the penalized equations that continues that of their linearization, and the
    candidate terms that it retains."""
    full, own, metric = solution.root, len(quadratic.matrix), objective.metric
    from_sizes = np.column_stack([metric.backward(size) for size in np.eye(own)])
    along = quadratic.along @ objective.coordinates.original(from_sizes)
    lengths = np.linalg.norm(along, axis=0)
    basis = np.hstack([along / lengths, np.linalg.qr(quadratic.matrix.T, "complete")[0][:, own:]])

    def blended(share: float, params: Array, slope: bool) -> Evaluation:
        unknowns = quadratic.empty + basis @ params
        exact, linear = solution.equations(unknowns, slope), full.slope @ (full.params - unknowns)
        matrix = basis.T @ (share * exact.slope + (1 - share) * full.slope) @ basis if slope else 0
        return Evaluation((share * exact.total + (1 - share) * linear) @ basis, matrix)

    groups, start = objective.penalty_at((alpha,), rough), np.zeros(len(basis))
    start[:own] = metric.forward(rough.coefficients) * lengths
    # Dropping a strong term can move the others very far, and that is no runaway.
    away = float(np.linalg.norm(quadratic.empty + basis @ start - full.params))
    control = replace(solution.control, radius=solution.control.radius + away, flat=0.0)
    propose = partial(_penalized_step, groups, lengths, 0.01 * control.tol)
    root = follow(lambda share: partial(blended, share), start, control, propose)[0]
    if root is None:
        return None
    # The last step, too small to evaluate, is what makes the zeros exact.
    params = root.params + propose(root.params, root.total, root.slope)
    chosen = objective.terms.completed(objective.terms.total(params[:own] != 0) > 0)
    ridge = np.zeros(len(basis))
    ridge[:own] = groups.majorizing_curvature(params[:own] / lengths) / lengths**2
    active = np.r_[objective.terms.index(chosen), own : len(basis)]
    inverse = np.linalg.inv(submatrix(root.slope + np.diag(ridge), active))
    root = replace(root, params=quadratic.empty + basis @ params)
    return replace(
        solution, root=root, inverse=basis[:, active] @ inverse @ basis[:, active].T
    ), chosen


def _objective(
    solution: Solution, selector: Penalized, wald: Wald, is_robust: bool
) -> tuple[Quadratic, Objective, Array]:
    """With one alpha for both parts, and the values of it that make the path."""
    quadratic, weights = Quadratic(solution, solution.inverse, selector.terms), selector.weights
    terms, last = quadratic.terms, None if selector.alpha is None else max(selector.alpha)
    if selector.alpha is not None and last:
        weights = weights * np.array(selector.alpha)[terms.part] / last
    terms = replace(terms, part=0 * terms.part)
    if is_robust:  # the slope of the equations is then no guide to their variance
        variances = (quadratic.matrix @ wald.covariance * quadratic.matrix).sum(axis=1)
        terms = terms.priced(variances / np.abs(quadratic.covariance.diagonal()))
    single = replace(selector, terms=terms, weights=weights, parts=("mean",))
    objective = single.objective(quadratic.likelihood)
    low, high = objective.ranges[0]
    alphas = (
        low * _RATIO ** np.arange(np.log(high / low) / np.log(_RATIO) + 1) if low else np.ones(1)
    )
    return quadratic, objective, alphas if last is None else np.r_[alphas[alphas < last], last]


def penalized_path(
    solution: Solution, selector: Penalized, wald: Wald, is_robust: bool
) -> Selection:
    quadratic, objective, alphas = _objective(solution, selector, wald, is_robust)
    fits = [objective.solve((alpha,), np.inf, 200, 1e-6) for alpha in alphas]
    params = np.array([quadratic.params(objective.original(fit).coefficients) for fit in fits])
    owner, nobs = selector.terms.owner, solution.problem.spec.naive.nobs
    supports = np.array([np.append(objective.chosen(fit), True)[owner] for fit in fits])
    deviance = nobs + np.array([wald(support) for support in supports])
    exact: dict[int, Solution] = {}
    while True:
        df = supports.sum(axis=1) + solution.problem.smoothing_df
        criteria = {"bic": deviance + 2 * np.log(nobs) * df}
        criteria["gcv"] = deviance / nobs / (1 - df / nobs) ** 2
        converged, at = ~np.isnan(deviance), len(alphas) - 1
        if selector.alpha is None and converged.any():
            # Of the alphas that give the best terms, the smallest shrinks them least.
            best = supports[np.nanargmin(criteria[selector.criterion])]
            at = int(np.argmax((supports == best).all(axis=1) & converged))
        if not converged[at]:
            raise ValueError(
                f"The penalized estimating equations have no root at alpha = {alphas[at]:.4g}, or "
                f"none was found in maxiter={solution.control.maxiter} steps. Try another alpha or "
                "penalty, or raise maxiter."
            )
        if at in exact:
            break
        deviance[at] = params[at] = np.nan
        if found := _exact(solution, quadratic, objective, alphas[at], fits[at]):
            exact[at], supports[at] = found[0], np.append(found[1], True)[owner]
            params[at] = np.where(supports[at], exact[at].params, 0.0)
            deviance[at] = nobs + wald(supports[at])
    table = {"alpha": alphas, "df": df, "deviance": deviance, **criteria}
    table |= {"criterion": criteria[selector.criterion], "converged": converged}
    path = {"params": params, "table": table, "chosen": at, "criterion": selector.criterion}
    return Selection(supports[at], path | {"stop_reason": None}, exact[at])
