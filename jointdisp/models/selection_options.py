"""From the arguments of fit_regularized to an estimator."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..design.dataset import PART_NOUNS, Dataset, locate
from ..likelihood.specification import Specification
from ..selection.penalized import Penalized
from ..selection.penalties import PENALTIES, PENALTY_ALIASES, get_penalty
from ..selection.smooth_l0 import SmoothL0
from ..selection.terms import Terms
from ..tools.limits import MAX_DENSE_COEFFICIENTS, MAX_EXHAUSTIVE_TERMS
from ..tools.naming import as_list, choose
from ..tools.typing import Array

_INFORMATION_CRITERIA = ("bic", "aic", "ebic")
_TUNING: dict[str, Any] = {
    "alphas": None,
    "penalty_weights": None,
    "cv": 5,
    "seed": 0,
    "n_jobs": None,
}


def _penalty_weights(dataset: Dataset, keep: Any, given: Mapping[str, float]) -> Array:
    """One for each coefficient. What is said of s(x) holds for its curve too."""
    weights = np.ones(len(dataset.param_names))
    keep = as_list(keep)
    for name, weight in given.items():
        if not 0 <= weight < np.inf:
            raise ValueError(
                f"penalty_weights[{name!r}] must be finite and at least 0; got {weight}."
            )
    places = [*locate(dataset, given, "penalty_weights"), *locate(dataset, keep, "keep")]
    curves = {dataset.terms[s][0]: dataset.terms[c] for c, s in dataset.slopes_of_curves.items()}
    for positions, weight in zip(places, [*given.values(), *[0.0] * len(keep)], strict=True):
        weights[[*positions, *curves.get(positions[0], [])]] = weight
    weights[dataset.constant_terms] = 0.0
    return weights


def candidate_terms(
    spec: Specification,
    keep: Any,
    group: bool,
    penalty_weights: Mapping[str, float],
    hierarchy: bool = False,
) -> tuple[Terms, Array]:
    """The terms to select from, and the weight of each one's penalty."""
    dataset, weights = spec.dataset, _penalty_weights(spec.dataset, keep, penalty_weights)
    if hierarchy and not group:
        raise ValueError("hierarchy=True is about whole terms, and needs group=True.")
    margins = dataset.margins if hierarchy else {}
    margins |= {curve: [slope] for curve, slope in dataset.slopes_of_curves.items()}
    for name, simpler in margins.items():
        if not weights[dataset.terms[name]].all():  # what is kept keeps its margins
            weights[[at for other in simpler for at in dataset.terms[other]]] = 0.0
    owner, term_weights = np.full(len(weights), -1), []
    parts: list[int] = []
    for name, positions in dataset.units(group).items():
        penalized = [at for at in positions if weights[at] > 0]
        if len({weights[at] for at in penalized}) > 1:
            raise ValueError(
                f"The columns of {name!r} move together and need one penalty weight. "
                "Weight the whole term, or pass group=False."
            )
        if penalized:
            owner[penalized] = len(parts)
            parts.append(list(dataset.regressed).index(dataset.part_at(penalized[0])))
            term_weights.append(weights[penalized[0]])
    numbers = {name: owner[positions].max() for name, positions in dataset.terms.items() if margins}
    pairs = [(numbers[name], numbers[other]) for name in margins for other in margins[name]]
    needs = np.array([pair for pair in pairs if min(pair) >= 0], dtype=int).reshape(-1, 2)
    terms = Terms(owner, np.array(parts, dtype=int), needs if margins else None)
    return terms, np.array(term_weights)


def _alphas(values: Any, name: str) -> Array:
    try:
        alphas = np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        alphas = np.array([np.nan])
    if alphas.ndim > 1 or not len(alphas) or not ((alphas >= 0) & (alphas < np.inf)).all():
        raise ValueError(f"{name} must be finite and at least 0; got {values!r}.")
    return alphas


def _for_each(parts: tuple[str, ...], values: list[Any], problem: str) -> tuple[Any, ...]:
    if len(values) not in (1, len(parts)):
        raise ValueError(problem.format(", ".join(PART_NOUNS[key] for key in parts)))
    return tuple(values * (len(parts) // len(values)))


def _fixed_alpha(alpha: Any, parts: tuple[str, ...]) -> tuple[float, ...] | None:
    problem = "alpha must be a number, or one for each part ({}); pass a grid as alphas=."
    return None if alpha is None else _for_each(parts, _alphas(alpha, "alpha").tolist(), problem)


def _grids(alphas: Any, parts: tuple[str, ...]) -> tuple[Array, ...] | None:
    if alphas is None:
        return None
    given: Any = alphas if np.iterable(alphas) and any(map(np.ndim, alphas)) else [alphas]
    grids = [np.unique(_alphas(grid, "alphas"))[::-1] for grid in given]
    return _for_each(parts, grids, "alphas is one grid, or one for each part ({}).")


def stopping_rule(maxiter: int | None, tol: float | None) -> dict[str, Any]:
    """The options that the caller set, checked."""
    if maxiter is not None and not (isinstance(maxiter, int | np.integer) and maxiter >= 0):
        raise ValueError(f"maxiter must be a whole number, at least 0; got {maxiter!r}.")
    if tol is not None and not 0 < tol < np.inf:
        raise ValueError(f"tol must be a positive number; got {tol!r}.")
    return {name: v for name, v in {"maxiter": maxiter, "tol": tol}.items() if v is not None}


def selection_estimator(
    spec: Specification,
    penalty: str,
    criterion: str | None,
    keep: Any,
    group: bool,
    search: str | None,
    stopping: dict[str, Any],
    tuning: dict[str, Any],
    robust: bool,
    hierarchy: bool,
) -> SmoothL0 | Penalized:
    """`tuning` holds the options that only the penalties with an alpha use."""
    tuning = _TUNING | tuning
    penalty = choose(penalty, ["smooth_l0", *PENALTIES], "penalty", PENALTY_ALIASES)
    terms, weights = candidate_terms(spec, keep, group, tuning["penalty_weights"] or {}, hierarchy)
    nobs = spec.likelihood.nobs
    if len(terms.free) > nobs:
        raise ValueError(
            f"{len(terms.free)} unpenalized parameters cannot be fitted to {nobs:g} rows; "
            "keep fewer terms, or add rows."
        )
    if criterion is None:
        criterion = terms.default_criterion(nobs)
    criterion = choose(criterion, (*_INFORMATION_CRITERIA, "gcv", "cv"), "criterion")
    if criterion == "cv":
        spec.refuse_effects("criterion='cv'", "Use 'bic', and judge it by cross_validate().")
    if len(spec.names) > MAX_DENSE_COEFFICIENTS:
        wide = f"A selection among more than {MAX_DENSE_COEFFICIENTS:,} coefficients"
        spec.refuse_effects(wide, "Use fewer terms.")
    if penalty == "smooth_l0":
        _refuse_tuning(criterion, tuning)
        search = None if search is None else choose(search, ("local", "exhaustive"), "search")
        if search == "exhaustive":
            spec.refuse_effects("search='exhaustive'", "Its bounds fail there; use 'local'.")
        if search == "exhaustive" and len(terms) > MAX_EXHAUSTIVE_TERMS:
            raise ValueError(
                f"search='exhaustive' handles at most {MAX_EXHAUSTIVE_TERMS} terms, and this model "
                f"has {len(terms)}. Use search='local', or keep= some of them."
            )
        return SmoothL0(terms, criterion, search, robust=robust, **stopping)
    if search != "local":
        raise ValueError(f"search applies to penalty='smooth_l0', not to {penalty!r}; omit it.")
    if tuning["alpha"] is not None and tuning["alphas"] is not None:
        raise ValueError("Pass alpha= to fix the penalty or alphas= to tune it, not both.")
    get_penalty(penalty, tuning["penalty_shape"])
    parts = tuple(spec.dataset.regressed)
    return Penalized(
        terms,
        penalty,
        criterion,
        weights,
        shape=tuning["penalty_shape"],
        alpha=_fixed_alpha(tuning["alpha"], parts),
        grids=_grids(tuning["alphas"], parts),
        standardize=bool(tuning["standardize"]),
        adaptive=bool(tuning["adaptive"]),
        folds=int(tuning["cv"]) if isinstance(tuning["cv"], int | np.integer) else 0,
        seed=int(np.random.default_rng(tuning["seed"]).integers(2**62)),
        n_jobs=tuning["n_jobs"],
        robust=robust,
        parts=parts,
        **stopping,
    )


def _refuse_tuning(criterion: str, tuning: Mapping[str, Any]) -> None:
    others = "Omit it, or choose penalty='scad', 'lasso', 'hard' or 'mcp'."
    if criterion not in _INFORMATION_CRITERIA:
        raise ValueError(f"criterion={criterion!r} tunes alphas, and smooth_l0 has none. {others}")
    for name in ("alpha", "alphas", "adaptive", "penalty_weights", "penalty_shape"):
        if tuning[name] is not None and tuning[name] is not False:
            raise ValueError(f"{name} does not apply to penalty='smooth_l0'. {others}")
