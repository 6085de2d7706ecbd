"""Select the terms of the mean and of the dispersion of doctor visits."""

import statsmodels.api as sm

import jointdisp as jdm

visits = sm.datasets.randhie.load_pandas().data
formula = "mdvis ~ lncoins + idp + disea + hlthg | lncoins + physlm + disea"
result = jdm.from_formula(formula, visits, family="negative_binomial").fit_regularized()
print(result.summary())
