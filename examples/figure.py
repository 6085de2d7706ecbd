"""Draw the README's figure: prediction intervals with a constant and with a modelled variance."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import statsmodels.api as sm

import jointdisp as jdm

engel = sm.datasets.engel.load_pandas().data
incomes = np.linspace(370, 2850, 100)
figure, panels = plt.subplots(1, 2, figsize=(9, 3.2), sharey=True, layout="constrained")
for axes, formula in zip(panels, ["income", "income | np.log(income)"], strict=True):
    result = jdm.from_formula(f"foodexp ~ {formula}", engel).fit()
    band = result.get_prediction({"income": incomes}).summary_frame()
    axes.fill_between(incomes, band["obs_ci_lower"], band["obs_ci_upper"], alpha=0.25)
    axes.plot(incomes, band["mean"])
    axes.scatter("income", "foodexp", data=engel, s=7, color="black")
    axes.set(title=f"foodexp ~ {formula}", xlabel="income", xlim=incomes[[0, -1]])
panels[0].set_ylabel("food expenditure")
figure.savefig(Path(__file__).parents[1] / "docs" / "intervals.png", dpi=100)
