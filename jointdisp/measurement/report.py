"""The summary of a measurement-error fit."""

from typing import Any

import numpy as np

from ..results.report import fitted_with, hidden_rows, orphan_notes, part_tables
from ..tools.naming import listing
from ..tools.tables import Summary, format_number
from .methods import METHODS


def _selection_notes(results: Any, selection: dict[str, Any]) -> list[str]:
    path, how = selection["path"], "Selected by BIC, with local search."
    if selection["alpha"] is not None:
        criterion = {"bic": "Ma and Li's BIC, which charges 2 log n", "gcv": "GCV"}[
            path["criterion"]
        ]
        source = f"the smallest that gives the terms chosen by {criterion}"
        alphas = " and ".join(f"{value:.4g}" for value in np.atleast_1d(selection["alpha"]))
        how = f"alpha = {alphas}, {source if selection['tuned'] else 'as given'}."
        how += " refit() removes the shrinkage."
    notes = [how, f"Dropped: {listing(results.params.index[~results.selected], 30) or 'nothing'}."]
    notes.append("Standard errors are conditional on the selection; bootstrap() allows for it.")
    return notes + orphan_notes(results) + [*filter(None, [path["stop_reason"]])]


def summarize(
    results: Any, yname: str | None, title: str | None, alpha: float, hide: Any
) -> Summary:
    spec, estimate, selection = results.model._spec, results._estimate, results._estimate.selection
    penalty = "" if selection is None else f", {selection['penalty']}"
    facts = [
        ("Dep. Variable", yname or spec.dataset.endog_name),
        ("Family", spec.family),
        ("Mean link", spec.law.family.scale.name),
        ("Method", METHODS[results._procedure.method] + penalty),
        ("No. Observations", f"{results.nobs:.10g}"),
        ("No. Parameters", str(results.selected.sum())),
        ("Covariance Type", results.cov_type),
        ("Converged", str(results.converged)),
    ]
    beside = {"naive": results.params_naive.map(format_number).to_dict()}
    notes = [f"WARNING: {problem}" for problem in (estimate.trouble, estimate.doubt) if problem]
    notes.append("The column 'naive' is the unpenalized fit of these terms that ignores the error.")
    notes += estimate.notes
    if results.theta_names:
        notes.append(
            f"Local linear functions of {spec.smooth}, under a biweight kernel with standard "
            f"deviation {results.bandwidth:.4g}: {', '.join(results.theta_names)}; see theta()."
        )
    sources = spec.dataset.option_sources.items()
    notes += fitted_with({name: v for name, v in sources if name != "smooth" and "[" not in name})
    notes += spec.dataset.notes() + (_selection_notes(results, selection) if selection else [])
    hidden, on_hidden = hidden_rows(results, hide)
    tables = part_tables(results, list(results.params.index), alpha, beside, hidden)
    return Summary(
        title or "Measurement Error Regression Results", facts, tables, notes + on_hidden
    )
