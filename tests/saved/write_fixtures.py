"""Write the files of the current format: ``python -m tests.saved.write_fixtures``.

Run it only until that format is released. Its folder then never changes.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import statsmodels.api as sm
from scipy import stats

import jointdisp as jdm
from jointdisp.results.saving import FORMAT

from ..families import scipy_families
from ..support import WITH_NOISE, simulate

TRANSFORMS = (
    "y ~ bs(center(x1), df=5, degree=2) + cr(x2, df=3, constraints='center')"
    " + cc(u1, df=3, constraints='center') + standardize(size, ddof=1) + scale(u2, rescale=False)"
    " + te(cr(z1, df=3), cr(np.log(size), df=3), constraints='center') | center(z1)"
)


def frame(family, n=150):
    data = simulate(family, n)
    size = np.random.default_rng(1).uniform(1, 3, n)
    return data.assign(const=1.0, size=size, firm=np.arange(n) % 15)


def fits():
    normal, gamma, counts = frame("normal"), frame("gamma"), frame("negative_binomial")
    angles, heavy = frame("vonmises"), frame("t")
    holes = frame("beta").assign(u1=lambda data: data.u1.mask(data.index % 7 == 0))
    zeros = counts.assign(y=counts.y.mask(counts.index % 4 == 0, 0))
    custom = jdm.CustomFamily("mine", scipy_families.gamma, "log")
    link = sm.families.links.CDFLink(stats.t(5))
    rich = "y ~ bs(x1, df=4) + np.log(size) + C(g, Sum) + pd.cut(x2, [-9, 0, 9]) | center(z1)"
    measured = jdm.MeasurementErrorModel.from_formula
    return {
        "transforms": jdm.from_formula(TRANSFORMS, normal).fit(),
        "gamma_cluster": jdm.from_formula(rich, gamma, "gamma").fit(
            cov_type="cluster", cov_kwds={"groups": "firm"}
        ),
        "gamma_smooth_l0_no_data": jdm.from_formula(WITH_NOISE, gamma, "gamma").fit_regularized(),
        "counts_scad": jdm.from_formula(
            "y ~ x1 + x2 + u1 | z1", counts, "negative_binomial", exposure="size"
        ).fit_regularized("scad"),
        "t_reml": jdm.from_formula("y ~ x1 + x2 | z1", heavy, "t", df=5).fit(reml=True),
        "vonmises_arrays": jdm.VonMisesModel(angles.y, angles[["const", "x1", "x2"]]).fit(),
        "beta_objects": jdm.from_formula(
            "y ~ x1 + u1.fillna(0) + C(g, coding) | z1",
            holes,
            "beta",
            link=link,
            eval_env={"coding": patsy.Sum("a")},
        ).fit(),
        "tobit_robust": jdm.from_formula(WITH_NOISE, normal, censor=(0, 2)).fit_regularized(
            robust=True
        ),
        "hurdle_censored": jdm.from_formula(
            "y ~ x1 | z1", zeros, "negative_binomial", hurdle="u1", censor=(None, 15)
        ).fit(),
        "hetprobit_no_data": jdm.from_formula(
            "y ~ x1 + x2 | size", normal.assign(y=normal.y > 0.5), "binomial", link="probit"
        ).fit(),
        "t_regressed_df": jdm.from_formula("y ~ x1 + x2 | z1", heavy, "t", df="u1").fit(),
        "custom_truncated": jdm.from_formula(
            "y ~ x1 | z1", gamma[gamma.y > 0.3], custom, truncate=(0.3, None)
        ).fit(),
        "absorbed_curve": jdm.from_formula(
            "y ~ s(x1) + x2 | z1", normal.assign(y=normal.y + np.sin(2 * normal.x1)), absorb="g"
        ).fit_regularized(),
        "random_no_data": jdm.from_formula(
            "y ~ x1 + re(g) | s(z1, k=5)", gamma.assign(y=gamma.y * (1 + (gamma.g == "a"))), "gamma"
        ).fit(),
        "measurement_smooth": measured(
            "y ~ x1 + center(x2)", normal, error_var={"x1": 0.05}, smooth="size"
        ).fit(),
        "measurement_scad_no_data": measured(
            "y ~ x1 + x2 + u1", normal, error_var={"x1": 0.05}
        ).fit_regularized("scad"),
        "measurement_corrected": measured(
            "y ~ x1 + x2 + u1", counts, "poisson", error_var={"x1": 0.05}
        ).fit_regularized(
            "smooth_l0", method="corrected", cov_type="cluster", cov_kwds={"groups": "firm"}
        ),
    }


def write(folder, results):
    """Save each result, with its estimates and its predictions for a few rows."""
    folder.mkdir(exist_ok=True)
    new = frame("normal").drop(columns=["y", "firm"])[:6].round(4)
    new.to_csv(folder / "new.csv", index=False)
    expected = pd.DataFrame({name: result.predict(new) for name, result in results.items()})
    expected.to_csv(folder / "expected.csv", index=False)
    estimates = {
        name: pd.DataFrame({"params": result.params, "bse": result.bse})
        for name, result in results.items()
    }
    pd.concat(estimates, names=["file", "name"]).to_csv(folder / "estimates.csv")
    for name, result in results.items():
        result.save(folder / f"{name}.pickle", remove_data=name.endswith("no_data"))


if __name__ == "__main__":
    write(Path(__file__).parent / f"format{FORMAT}", fits())
