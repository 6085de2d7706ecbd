"""The words of a joint model's warnings and summary."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..design.dataset import PART_NOUNS, locate
from ..design.smooths import CURVE
from ..families.links import IDENTITY, TAN_HALF, Power
from ..fitting import outcome
from ..fitting.estimate import Estimate
from ..fitting.maximum_likelihood import MaximumLikelihood
from ..fitting.outcome import Fit
from ..inference.importance import term_units
from ..likelihood.specification import Specification
from ..selection.penalized import Penalized
from ..selection.smooth_l0 import SmoothL0
from ..tools.naming import as_list, count, listing
from ..tools.tables import Summary, TextTable, coefficient_table, format_number
from .coefficients import CoefficientResults

if TYPE_CHECKING:
    from .joint import JointResults

_MOST_NAMES = 30


def _suspect_terms(spec: Specification, fit: Fit, part: str) -> list[str]:
    """The terms of one part that have most to do with a boundary or a collapse."""
    dataset, blame = spec.dataset, np.zeros(len(spec.names))
    if fit.suspects is not None:
        blame[dataset.slices[part]] = np.abs(fit.suspects[dataset.slices[part]])
    blamed = blame > 0.1 * blame.max()
    terms = [name for name, columns in dataset.terms.items() if blamed[columns].any()]
    slopes = [name for name in terms if dataset.terms[name][0] not in dataset.constant_terms]
    return slopes or terms or [spec.names[at] for at in np.flatnonzero(blamed)]


def _boundary_causes(spec: Specification, fit: Fit) -> list[str]:
    meanings = {
        "mean": "the mean of some rows tends to the end of its range, as for "
        f"{spec.family.mean_boundary}. Merge or drop such levels",
        "disp": spec.family.dispersion_boundary,
    } | {parameter.part: parameter.at_boundary for parameter in spec.family.further}
    links, causes = {"mean": ("link", spec.link), "disp": ("link_disp", spec.link_disp)}, []
    for key, part in spec.dataset.parts.items():
        if terms := _suspect_terms(spec, fit, key):
            causes.append(
                f"{'For' if part.shared else 'Through'} {listing(terms)}, {meanings[key]}."
            )
            option, link = links.get(key, ("", None))
            if link is IDENTITY or isinstance(link, Power):
                causes.append(f"That is the edge of what {option}={link.name!r} allows.")
    return causes


def _at_boundary(spec: Specification, estimate: Estimate) -> str:
    causes, effects = _boundary_causes(spec, estimate.fit), estimate.fit.effects
    if effects is not None and effects.drifts and not causes:
        causes.append("The effects of some levels tend to infinity, as their mean nears its limit.")
    if causes or effects is None:
        causes.append(
            estimate.artefact
            or "Those parameters have no meaningful estimate or standard error; inference on the "
            "others stands."
        )
    vanished = [g.name for g in spec.dataset.groupings if effects and g.name in effects.vanished]
    if vanished:
        causes.append(
            f"The variance of {listing(vanished)} is 0: the levels differ no more than by chance, "
            "and the other estimates are those of the model without that term."
        )
    return f"The fit is at a boundary. {' '.join(causes)}"


def trouble(spec: Specification, estimate: Estimate) -> str | None:
    """What went wrong and what to do about it, or None for an ordinary maximum."""
    fit = estimate.fit
    if fit.status == outcome.CONVERGED:
        return estimate.artefact
    if fit.status == outcome.BOUNDARY:
        return _at_boundary(spec, estimate)
    if fit.status == outcome.UNBOUNDED:
        terms = _suspect_terms(spec, fit, "disp")
        if not terms:
            return (
                "The fit did not converge: the likelihood is unbounded, because the mean fits "
                f"{spec.dataset.endog_name!r} exactly, in all rows or in many tied ones, and the "
                "dispersion tends to 0. Check that the response varies and suits the family, and "
                "that no term is a function of it."
            )
        return (
            f"The fit did not converge: the likelihood is unbounded. Through {listing(terms)}, the "
            "dispersion tends to 0 in rows that the mean fits exactly, such as a level with one "
            "row or with equal responses, or a far outlier of a covariate. Merge such levels, "
            "transform the covariate, or drop the term."
        )
    causes = {
        outcome.ITERATION_LIMIT: f"it reached the limit of {count(fit.iterations, 'iteration')}. "
        "Raise maxiter, or simplify the model.",
        outcome.SINGULAR: "the information is singular, so the data do not determine all "
        "parameters. Simplify the model.",
        outcome.TOO_MANY_TERMS: "the model grew towards interpolating the data, where the "
        "likelihood is unbounded. Use a larger alpha, or let it be tuned.",
        outcome.STALLED: "no step raises the likelihood, although its gradient is not 0. Try other "
        "start_params, or simplify the model.",
    }
    return f"The fit did not converge: {causes[fit.status]}"


def _facts(results: JointResults, yname: str | None) -> list[tuple[str, str]]:
    spec, estimator, fit = (
        results._fitted.spec,
        results._fitted.estimator,
        results._fitted.estimate.fit,
    )
    if isinstance(estimator, MaximumLikelihood):
        is_adjusted = spec.family.has_level or spec.dataset.curves or not spec.dataset.n_absorbed
        method = "REML" if estimator.reml or (spec.effects and is_adjusted) else "ML"
    else:
        adaptive = "adaptive " if isinstance(estimator, Penalized) and estimator.adaptive else ""
        method = adaptive + ("smooth_l0" if isinstance(estimator, SmoothL0) else estimator.penalty)
    criteria = {"Log-Likelihood": results.llf, "AIC": results.aic, "BIC": results.bic}
    if spec.family.is_quasi:
        criteria = {"Quasi-Log-Likelihood": results.llf}
    converged = {outcome.CONVERGED: "True", outcome.BOUNDARY: "at a boundary"}
    return [
        ("Dep. Variable", yname or spec.dataset.endog_name),
        ("Family", spec.family.name),
        ("Mean link", "b0 + 2 arctan(x'b)" if spec.link is TAN_HALF else spec.link.name),
        ("Dispersion link", spec.link_disp.name if spec.family.has_dispersion else "none"),
        ("Method", method),
        ("Covariance Type", results.cov_type),
        ("No. Observations", f"{results.nobs:.10g}"),
        ("No. Parameters", f"{round(results.df_modelwc, 2):.10g}"),
        *((name, f"{value:.3f}") for name, value in criteria.items()),
        ("Converged", converged.get(fit.status, "False")),
    ]


def fitted_with(sources: Mapping[str, Any]) -> list[str]:
    used = (name if source is None else f"{name}={source!r}" for name, source in sources.items())
    return [f"Fitted with {', '.join(used)}."] if sources else []


def _model_notes(results: JointResults) -> list[str]:
    spec = results._fitted.spec
    further = [(parameter, spec.fixed.get(parameter.part)) for parameter in spec.family.further]
    fixed = "".join(f", with {p.name} fixed at {value:g}" for p, value in further if value)
    meaning = " The dispersion part models phi." * spec.family.has_dispersion
    notes = [f"{spec.family.variance_formula}{fixed}.{meaning}"]
    if spec.family.is_quasi:
        advice = (
            "" if results._fitted.request.is_robust else " These standard errors assume 0s and 1s."
        )
        notes.append(f"Shares are fitted by quasi-likelihood, which has no AIC or BIC.{advice}")
    notes += [p.meaning for p, _ in further if p.part in spec.dataset.regressed]
    notes += fitted_with(spec.dataset.option_sources)
    if results._fitted.estimate.fit.has_rival:
        notes.append(
            "The likelihood has several maxima, and this is the highest that was found. Standard "
            "errors describe this one alone; a mean that fits only some rows is the usual cause."
        )
    if results._fitted.estimate.restricted_llf is not None:
        notes.append(
            f"Restricted log-likelihood: {results.llf_reml:.3f}. The log-likelihood, AIC and BIC "
            "above are the ordinary ones, at the REML estimates."
        )
    return notes + _effect_notes(results) + spec.dataset.notes()


def _effect_notes(results: JointResults) -> list[str]:
    dataset, notes = results._fitted.spec.dataset, []
    for is_random, title in (False, "Absorbed"), (True, "Random intercepts"):
        some = (g for g in dataset.groupings if g.is_random == is_random)
        if sizes := ", ".join(f"{g.name} ({count(len(g.levels), 'level')})" for g in some):
            notes.append(f"{title}: {sizes}; see effects().")
    if (results._smooth_table["form"] == "curved").any():
        notes.append(
            "The coefficient of a curved s(x) is the slope of the straight line through it; "
            "plot_terms() draws the whole."
        )
    return notes


def _smooth_rows(results: JointResults) -> list[list[str]]:
    """The table of s() and re(); after a selection, with the ΔBIC of each curve."""
    table = results._smooth_table
    columns = {
        "edf": (table["edf"], "{:.2f}".format),
        "chi2": (table["statistic"], lambda value: format_number(value, 2)),
        "P>chi2": (table["pvalue"], "{:.3f}".format),
        "std dev": (table["sd"], format_number),
    }
    if results._fitted.is_selected:
        rises = results._drop_table["delta_bic"].reindex(table.index + CURVE)
        columns["ΔBIC"] = rises, _rise
    texts = {
        title: ["" if np.isnan(value) else show(value) for value in values]
        for title, (values, show) in columns.items()
        if values.notna().any()
    }
    lines = zip(table.index, table["form"], *texts.values(), strict=True)
    return [["Smooth and random terms", "form", *texts], *map(list, lines)]


def _rise(value: float) -> str:
    return f"{value:.2f}" if not abs(value) > 1e5 else format_number(value)


def orphan_notes(results: CoefficientResults) -> list[str]:
    dataset, retained = results._dataset, results.selected.to_numpy()
    orphans = [
        name
        for name, simpler in dataset.margins.items()
        if retained[dataset.terms[name]].any()
        and not all(retained[dataset.terms[other]].any() for other in simpler)
    ]
    if not orphans:
        return []
    return [
        f"{listing(orphans)} stayed without a main effect, so the model depends on reference "
        "levels and origins. Use hierarchy=True."
    ]


def _selection_notes(results: JointResults) -> list[str]:
    estimator, estimate = results._fitted.estimator, results._fitted.estimate
    if estimate.targets:
        return [
            f"The controls come from a double selection, so inference holds for "
            f"{listing(estimate.targets)}. For the others it is conditional on the selection."
        ]
    if isinstance(estimator, MaximumLikelihood):
        return []
    criterion = estimator.criterion.upper()
    if isinstance(estimator, SmoothL0):
        search = f"{estimator.search} search" if estimator.search else "the telescope alone"
        how = f"Selected by {criterion}, with {search}."
    elif estimate.alpha is None:
        how = "No penalized fit was made, because the model to start from failed."
    else:
        source = "as given" if estimator.alpha is not None else f"chosen by {criterion}"
        pairs = zip(estimate.alpha, estimator.parts, strict=True)
        how = f"alpha = {' and '.join(f'{a:.4g} ({PART_NOUNS[k]})' for a, k in pairs)}, {source}."
    spec = results._fitted.spec
    dropped = list(term_units(spec, estimate.active, results._fitted.grouped)[1])
    dropped = [name for name in dropped if name not in spec.dataset.curves]
    shown = ", ".join(dropped[:_MOST_NAMES]) or "nothing"
    more = f" and {len(dropped) - _MOST_NAMES:,} more" if len(dropped) > _MOST_NAMES else ""
    notes = [
        how,
        f"Dropped: {shown}{more}.",
        "ΔBIC is the rise in BIC when a term is dropped and the rest refitted.",
        "Standard errors are conditional on the selection; bootstrap() allows for it.",
    ]
    if estimate.design_effects is not None and len(estimator.terms):
        effects = estimate.design_effects[estimator.terms.owner >= 0]
        notes[0] += (
            f" Prices, also in ΔBIC, are times design effects of {effects.min():.3g} to "
            f"{effects.max():.3g}."
        )
    if results.cov_type == "sandwich":
        notes.append("They assume the family; for Huber-White, use robust=True or cov_type='HC3'.")
    notes += orphan_notes(results)
    return notes + [note for note in (estimate.stop_reason, estimate.caveat) if note]


def hidden_rows(
    results: CoefficientResults, hide: str | Sequence[str]
) -> tuple[set[int], list[str]]:
    """The positions of the retained parameters that a summary leaves out, and a note on them."""
    names, retained = as_list(hide), set(results._active.tolist())
    found = [retained.intersection(some) for some in locate(results._dataset, names, "hide")]
    sizes = [
        f"{name} ({count(len(own), 'row')})" for name, own in zip(names, found, strict=True) if own
    ]
    return set().union(*found), [f"In the model, but not shown: {', '.join(sizes)}."] * bool(sizes)


def part_tables(
    results: CoefficientResults,
    labels: Sequence[Any],
    alpha: float,
    beside: Mapping[str, Mapping[str, str]],
    hidden: Collection[int],
    headings: Mapping[int, tuple[str, str]] | None = None,
) -> list[TextTable]:
    """A table of each part's retained parameters. `beside` has further columns, by name.

    `headings` has the first and the last cell of a line that goes before a position.
    """
    tables = []
    for key, some in results._dataset.slices.items():
        if not (positions := [at for at in results._active if some.start <= at < some.stop]):
            continue
        own, shown = results.params.index[positions], [str(labels[at]) for at in positions]
        extra = {title: [cells.get(name, "") for name in own] for title, cells in beside.items()}
        title = PART_NOUNS[key].capitalize()
        header, *lines = coefficient_table(title, results, own, alpha, extra, labels=shown).rows
        rows = [header]
        for at, line in zip(positions, lines, strict=True):
            if headings and at in headings:
                rows.append([headings[at][0], *[""] * (len(line) - 2), headings[at][1]])
            rows += [line] * (at not in hidden)
        tables.append(TextTable(rows))
    return tables


def summarize(
    results: JointResults,
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float,
    hide: str | Sequence[str],
) -> Summary:
    spec, names = results._fitted.spec, list(results.params.index)
    labels = names if xname is None else list(xname)
    if len(labels) != len(names):
        raise ValueError(f"xname needs a name for each of the {len(names)} parameters.")
    beside: dict[str, dict[str, str]] = {}
    headings, (hidden, on_hidden) = {}, hidden_rows(results, hide)
    if results._fitted.is_selected:
        rises, beside["ΔBIC"] = results._drop_table["delta_bic"], {}
        for name, places in term_units(spec, results._fitted.active, results._fitted.grouped)[
            0
        ].items():
            if (first := spec.names[places[0]]) not in names:  # a curve has its own table
                continue
            if len(places) == 1:
                beside["ΔBIC"][first] = _rise(rises[name])
            else:  # beside one level, it would pass for that level's
                headings[names.index(first)] = f"{name} ({len(places)} df)", _rise(rises[name])
    tables = part_tables(results, labels, alpha, beside, hidden, headings)
    if len(results._smooth_table):
        tables.append(TextTable(_smooth_rows(results)))
    problem = trouble(spec, results._fitted.estimate)
    notes = [] if problem is None else [f"WARNING: {problem}"]
    notes += (
        on_hidden
        + _model_notes(results)
        + results._fitted.covariance.notes
        + _selection_notes(results)
    )
    if results._checks is not None:
        notes += [f"CHECK: {advice}" for advice in results._checks["advice"] if advice]
    title = title or "Joint Mean and Dispersion Regression Results"
    return Summary(title, _facts(results, yname), tables, notes)
