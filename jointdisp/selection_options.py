"""From the arguments of fit_regularized to an estimator."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ._typing import Array
from .design import Dataset
from .design.dataset import DISP_PREFIX
from .design.syntax import bare_column
from .estimators import Penalized, SmoothL0
from .limits import MAX_EXHAUSTIVE_TERMS
from .naming import choose, listing, suggest
from .penalties import PENALTIES, PENALTY_ALIASES, get_penalty
from .solvers.terms import Terms
from .specification import Specification

_INFORMATION_CRITERIA = ("bic", "aic", "ebic")


def locate(
    dataset: Dataset, names: list[str], wanted: Iterable[str], option: str
) -> list[list[int]]:
    """The positions of each wanted term or parameter."""
    wanted = list(wanted)
    if not wanted:
        return []
    known = {name: [at] for at, name in enumerate(names)} | dataset.terms
    for name, positions in dataset.terms.items():
        prefix = DISP_PREFIX if positions[0] >= len(dataset.mean) else ""
        column = bare_column(name.removeprefix(prefix))
        if column is not None:
            known.setdefault(prefix + column, positions)
    # patsy respaces the code of a term, so that I(x**2) is named I(x ** 2).
    unspaced = {name.replace(" ", ""): name for name in known}
    wanted = [n if n in known else unspaced.get(str(n).replace(" ", ""), n) for n in wanted]
    for name in wanted:
        if name not in known:
            raise ValueError(
                f"{option} names {name!r}, which is no term or parameter of the model."
                f"{suggest(name, known)} The terms are {listing(dataset.terms, 12)}."
            )
    return [known[name] for name in wanted]


def candidate_terms(
    spec: Specification,
    keep: Any,
    group: bool,
    penalty_weights: Mapping[str, float],
    hierarchy: bool = False,
) -> tuple[Terms, Array]:
    """The terms to select from, and the weight of each one's penalty."""
    dataset, names = spec.dataset, spec.names
    weights = np.ones(len(names))
    places = locate(dataset, names, penalty_weights, "penalty_weights")
    for (name, weight), positions in zip(penalty_weights.items(), places, strict=True):
        if not 0 <= weight < np.inf:
            raise ValueError(
                f"penalty_weights[{name!r}] must be finite and at least 0; got {weight}."
            )
        weights[positions] = weight
    keep = [keep] if isinstance(keep, str) else () if keep is None else keep
    for positions in [spec.unpenalized, *locate(dataset, names, keep, "keep")]:
        weights[positions] = 0.0
    margins = dataset.margins if hierarchy else {}
    if hierarchy and not group:
        raise ValueError("hierarchy=True is about whole terms, and needs group=True.")
    for name, simpler in margins.items():
        if not weights[dataset.terms[name]].all():  # what is kept keeps its margins
            weights[[at for other in simpler for at in dataset.terms[other]]] = 0.0
    units = dataset.terms if group else {name: [at] for at, name in enumerate(names)}
    owner, term_weights = np.full(len(names), -1), []
    parts: list[bool] = []
    for name, positions in units.items():
        penalized = [at for at in positions if weights[at] > 0]
        if len({weights[at] for at in penalized}) > 1:
            raise ValueError(
                f"The columns of {name!r} move together and need one penalty weight. "
                "Weight the whole term, or pass group=False."
            )
        if penalized:
            owner[penalized] = len(parts)
            parts.append(penalized[0] >= len(dataset.mean))
            term_weights.append(weights[penalized[0]])
    numbers = {name: owner[positions].max() for name, positions in dataset.terms.items() if margins}
    pairs = [(numbers[name], numbers[other]) for name in margins for other in margins[name]]
    needs = np.array([pair for pair in pairs if min(pair) >= 0], dtype=int).reshape(-1, 2)
    return Terms(owner, np.array(parts, dtype=int), needs if margins else None), np.array(
        term_weights
    )


def _alphas(values: Any, name: str) -> Array:
    try:
        alphas = np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        alphas = np.array([np.nan])
    if alphas.ndim > 1 or not len(alphas) or not ((alphas >= 0) & (alphas < np.inf)).all():
        raise ValueError(f"{name} must hold finite numbers that are at least 0; got {values!r}.")
    return alphas


def _fixed_alpha(alpha: Any) -> tuple[float, float] | None:
    if alpha is None:
        return None
    values = _alphas(alpha, "alpha")
    if len(values) > 2:
        raise ValueError("alpha is a number or a pair (mean, dispersion); pass a grid as alphas=.")
    return float(values[0]), float(values[-1])


def _grids(alphas: Any) -> tuple[Array, Array] | None:
    if alphas is None:
        return None
    is_pair = np.iterable(alphas) and len(alphas) == 2 and any(np.ndim(grid) for grid in alphas)  # type: ignore[arg-type]
    mean, disp = (
        np.unique(_alphas(g, "alphas"))[::-1] for g in (alphas if is_pair else [alphas] * 2)
    )
    return mean, disp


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
    if penalty == "smooth_l0":
        _refuse_tuning(criterion, tuning)
        search = None if search is None else choose(search, ("local", "exhaustive"), "search")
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
    return Penalized(
        terms,
        penalty,
        criterion,
        weights,
        shape=tuning["penalty_shape"],
        alpha=_fixed_alpha(tuning["alpha"]),
        grids=_grids(tuning["alphas"]),
        standardize=bool(tuning["standardize"]),
        adaptive=bool(tuning["adaptive"]),
        folds=int(tuning["cv"]) if isinstance(tuning["cv"], int | np.integer) else 0,
        seed=int(np.random.default_rng(tuning["seed"]).integers(2**62)),
        n_jobs=tuning["n_jobs"],
        robust=robust,
        **stopping,
    )


def _refuse_tuning(criterion: str, tuning: Mapping[str, Any]) -> None:
    others = "Omit it, or choose penalty='scad', 'lasso', 'hard' or 'mcp'."
    if criterion not in _INFORMATION_CRITERIA:
        raise ValueError(f"criterion={criterion!r} tunes alphas, and smooth_l0 has none. {others}")
    for name in ("alpha", "alphas", "adaptive", "penalty_weights", "penalty_shape"):
        if tuning[name] is not None and tuning[name] is not False:
            raise ValueError(f"{name} does not apply to penalty='smooth_l0'. {others}")
