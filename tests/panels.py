"""Simulated panels and curves."""

import numpy as np
import pandas as pd

from .support import distribution_of, shape_of


def panel(family="normal", units=40, periods=6, seed=0, sd=0.5):
    """Unbalanced. x goes with the units' effects and has the slope 0.3; z has 0.5 in log phi."""
    rng = np.random.default_rng(seed)
    unit, period = np.divmod(np.arange(units * periods), periods)
    effects = rng.normal(0, sd, units)[unit]
    data = pd.DataFrame(rng.normal(size=(len(unit), 4)), columns=["x", "z", "u", "v"])
    data = data.assign(x=data.x + effects, unit=unit, period=period, region=unit // 2)
    distribution = distribution_of(family)
    a = effects + 0.1 * period / periods + 0.3 * data.x.to_numpy()
    a += 1.5 * (distribution.support.integer and not distribution.known)
    b = 0.5 * data.z.to_numpy() - 1.5 * distribution.has_level
    with np.errstate(all="ignore"):
        data["y"] = distribution.sample(rng, a, b, shape_of(family))
    return data[(period < 3) | (rng.random(len(data)) < 0.85)]


def curves(n=600, seed=0):
    """The mean is curved in x and linear in u, log phi is curved in z, and v does nothing."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((n, 4)), columns=["x", "z", "u", "v"])
    data = data.assign(mu=np.sin(7 * data.x) + data.u, log_phi=np.cos(6 * data.z) - 1.5)
    return data.assign(y=rng.normal(data.mu, np.exp(data.log_phi / 2)))
