"""Kernel windows on a grid, and the choice of their width."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import interpolate

from ..tools.typing import Array

# The biweight kernel with standard deviation h ends at this multiple of h.
_SUPPORT = 7**0.5
_POINTS_PER_REACH, _LEAST_INTERVALS = 4, 6
_FINE_POINTS = 513
_BLOCK_ROWS = 2048
# On the scale of a chi-squared statistic.
_CLEARLY_WORSE = 6.0
_CANDIDATES = np.geomspace(0.25, 0.012, 12)


@dataclass(frozen=True)
class Windows:
    """The points at which the local equations are solved, and how far each window reaches."""

    grid: Array
    reach: Array
    bandwidth: float

    @classmethod
    def build(cls, bandwidth: float, least: tuple[Array, Array]) -> Windows:
        """Windows of that bandwidth but no narrower than `least`, on a grid that follows them."""
        fine, reach = least[0], np.maximum(least[1], _SUPPORT * bandwidth)
        density = _POINTS_PER_REACH / reach
        place = np.r_[0.0, np.cumsum(np.diff(fine) * (density[1:] + density[:-1]) / 2)]
        count = max(int(np.ceil(place[-1] - 1e-6)), _LEAST_INTERVALS) + 1
        grid = np.interp(np.linspace(0, place[-1], count), place, fine)
        return cls(grid, np.interp(grid, fine, reach), bandwidth)

    @property
    def widened(self) -> bool:
        return bool(self.reach.max() > 1.001 * _SUPPORT * self.bandwidth)

    def kernel(self, index: Array) -> tuple[Array, Array]:
        """Each row's weight in each window, about 1 in all, and its signed place in the window."""
        place = (index[:, None] - self.grid) / self.reach
        share = 15 / 16 * np.gradient(self.grid) / self.reach
        return share * np.maximum(1 - place**2, 0.0) ** 2, place

    @cached_property
    def interpolation(self) -> Callable[[Array], Array]:
        """For any points, the weights that take values on the grid to values there."""
        return interpolate.CubicSpline(self.grid, np.eye(len(self.grid)), bc_type="natural")


def least_reach(index: Array, masses: Sequence[Array], needed: float) -> tuple[Array, Array]:
    """Points across the index, and the reach that holds enough of every mass around each.

    A narrower window would leave its local equations without a root.
    """
    order = np.argsort(index, kind="stable")
    index = index[order]
    fine = np.linspace(index[0], index[-1], _FINE_POINTS)
    demands = [(mass[order], needed) for mass in masses]
    demands.append((np.r_[True, np.diff(index) > 0], 3.0))
    reach = np.zeros(len(fine))
    for mass, amount in demands:
        running = np.r_[0.0, np.cumsum(mass)]
        low, high = np.zeros(len(fine)), np.full(len(fine), fine[-1] - fine[0])
        for _ in range(40):
            middle = (low + high) / 2
            held = (
                running[np.searchsorted(index, fine + middle, "right")]
                - running[np.searchsorted(index, fine - middle)]
            )
            enough = held >= min(amount, running[-1]) * (1 - 1e-9)
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        reach = np.maximum(reach, high)
    # Rows at the very edge of a window have no weight.
    return fine, 1.3 * np.maximum(reach, fine[1] - fine[0])


@dataclass(frozen=True)
class LocalRegression:
    """Weighted local linear regression on `columns`, with coefficients that vary with `index`."""

    windows: Windows
    index: Array
    columns: Array
    weights: Array

    def _blocks(self) -> Iterator[tuple[slice, Array]]:
        """Rows, and their kernel weights times the powers 0, 1 and 2 of their places."""
        for start in range(0, len(self.index), _BLOCK_ROWS):
            rows = slice(start, start + _BLOCK_ROWS)
            kernel, place = self.windows.kernel(self.index[rows])
            yield rows, np.stack([kernel, kernel * place, kernel * place**2])

    def moments(self, values: Array) -> Array:
        """For each window, the weighted products of its local design with `values`."""
        size = self.columns.shape[1]
        total = np.zeros((3, len(self.windows.grid), size * values.shape[1]))
        for rows, powers in self._blocks():
            weighted = self.columns[rows] * self.weights[rows, None]
            products = (weighted[:, :, None] * values[rows, None]).reshape(len(weighted), -1)
            total += powers.transpose(0, 2, 1) @ products
        return total.reshape(3, len(self.windows.grid), size, -1)

    def gram(self) -> Array:
        """For each window, the information about its values and then its slopes."""
        zeroth, first, second = self.moments(self.columns)
        return np.block([[zeroth, first], [first, second]])

    def coefficients(self, values: Array, gram: Array) -> Array:
        """The values and slopes in each window, for each column of `values`."""
        return np.linalg.solve(gram, np.concatenate(self.moments(values)[:2], axis=1))

    def at_rows(self, on_grid: Array) -> Array:
        """Arrays given for each window, interpolated to the rows."""
        flat = on_grid.reshape(len(on_grid), -1)
        values = [np.interp(self.index, self.windows.grid, column) for column in flat.T]
        return np.array(values).T.reshape(len(self.index), *on_grid.shape[1:])

    def leverage(self, gram: Array) -> Array:
        """The share of each row in its own fitted value, for each unit of its weight."""
        size = self.columns.shape[1]
        peak = self.windows.kernel(self.windows.grid)[0].diagonal()
        own = self.at_rows(np.linalg.inv(gram)[:, :size, :size] * peak[:, None, None])
        return np.einsum("rm,rmk,rk->r", self.columns, own, self.columns)


def choose_bandwidth(
    target: Array,
    index: Array,
    columns: Array,
    weights: Array,
    information: Array,
    least: tuple[Array, Array],
) -> float:
    """The bandwidth of least leave-one-out error in smoothing a working response, `target`."""
    candidates = _CANDIDATES * np.ptp(index)
    # Outlying values of the index must not make every candidate too wide for the rest.
    spread = np.average(np.abs(index - np.average(index, weights=weights)), weights=weights)
    candidates = np.geomspace(candidates[0], min(candidates[-1], 0.05 * spread), len(candidates))
    errors = []
    for bandwidth in candidates:
        windows = Windows.build(bandwidth, least)
        smoother = LocalRegression(windows, index, columns, weights * information)
        try:
            gram = smoother.gram()
            values = smoother.coefficients(target[:, None], gram)[:, : columns.shape[1], 0]
            kept = np.maximum(1 - smoother.leverage(gram) * information, 0.05)
        except np.linalg.LinAlgError:
            break
        left_out = (target - np.einsum("rm,rm->r", columns, smoother.at_rows(values))) / kept
        errors.append(weights @ (information * left_out**2))
    if not errors:
        return float(candidates[0])
    # The criterion is noisy at small bandwidths: a wider local minimum wins unless clearly worse.
    padded = np.r_[np.inf, errors, np.inf]
    is_minimum = (padded[1:-1] <= padded[:-2]) & (padded[1:-1] <= padded[2:])
    close = padded[1:-1] <= min(errors) * (1 + _CLEARLY_WORSE / weights.sum())
    return float(candidates[np.argmax(is_minimum & close)])
