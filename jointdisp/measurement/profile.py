"""The semiparametric equations: local ones for theta on a grid, and global ones for beta.

Both are solved together. Eliminating the grid's unknowns from their Jacobian gives the derivative
of the profiled equations, so the beta block of the joint sandwich is the profiled covariance, and
the other blocks give standard errors for theta that allow for the estimate of beta.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ..tools.typing import Array
from .equations import Equations
from .smoothing import Windows


@dataclass(frozen=True)
class ProfileEquations(Equations):
    """The unknowns are beta, then for each window the values and slopes of theta, whitened.

    The equations for beta are L - U(t) Psi, where L and Psi are the scores for beta and theta and
    U(t) is the regression of one on the other. They do not respond to small errors in theta, so
    the bandwidth that suits theta also suits beta.
    """

    theta_loadings: Array
    projection: Array
    """U(t) at each row, indexed by (row, theta, beta)."""
    index: Array
    windows: Windows
    bases: Array
    """For each window, the matrix that takes its unknowns to values and slopes."""

    @property
    def size(self) -> int:
        return self.loadings.shape[2] + self.bases.shape[0] * self.bases.shape[1]

    @property
    def block_rows(self) -> int:
        return 1024  # each is evaluated once for every window that holds it

    def overall(self) -> Array:
        size, functions = self.loadings.shape[2], self.theta_loadings.shape[2]
        constant = np.linalg.inv(self.bases)[:, :, :functions]
        return linalg.block_diag(np.eye(size), constant.reshape(-1, functions))

    def _block(self, rows: Array, params: Array, slope: bool) -> tuple[Array, Any]:
        count, size = len(rows), self.loadings.shape[2]
        points, functions = len(self.bases), self.theta_loadings.shape[2]
        local = np.einsum("gab,gb->ga", self.bases, params[size:].reshape(points, -1))
        values, gradients = local[:, :functions], local[:, functions:]
        loadings, theta_loadings = self.loadings[rows], self.theta_loadings[rows]
        kernel, place = self.windows.kernel(self.index[rows])
        between = self.windows.interpolation(self.index[rows])
        row, window = np.nonzero(kernel)
        kernel, place = kernel[row, window], place[row, window]

        # Each row is evaluated on the interpolated curve, then on the line of each of its windows.
        every = np.r_[np.arange(count), row]
        theta = np.vstack([between @ values, values[window] + place[:, None] * gradients[window]])
        coords = (self.offsets[rows] + np.einsum("rdp,p->rd", loadings, params[:size]))[every]
        coords += np.einsum("rdm,rm->rd", theta_loadings[every], theta)
        scores, slopes = self._local(rows[every], coords, slope)

        orthogonal = loadings - theta_loadings @ self.projection[rows]
        local_design = (
            np.concatenate(
                [theta_loadings[row], theta_loadings[row] * place[:, None, None]], axis=2
            )
            @ self.bases[window]
        )
        local_terms = np.zeros((count, points, 2 * functions))
        local_terms[row, window] = kernel[:, None] * np.einsum(
            "rd,rda->ra", scores[count:], local_design
        )
        global_terms = np.einsum("rd,rdp->rp", scores[:count], orthogonal)
        terms = np.hstack([global_terms, local_terms.reshape(count, -1)])
        if not slope:
            return terms, 0.0

        weights = self.weights[rows]
        matrix = np.zeros((self.size, self.size))
        left = orthogonal.transpose(0, 2, 1) @ slopes[:count] * weights[:, None, None]
        matrix[:size, :size] = np.tensordot(left, loadings, axes=([0, 2], [0, 1]))
        by_value = np.tensordot(between, left @ theta_loadings, axes=(0, 0))
        by_unknown = by_value @ self.bases[:, :functions]
        matrix[:size, size:] = by_unknown.transpose(1, 0, 2).reshape(size, self.size - size)

        left = local_design.transpose(0, 2, 1) @ slopes[count:]
        gather = sparse.csr_array(
            (kernel * weights[row], (window, np.arange(len(row)))), shape=(points, len(row))
        )
        by_beta = gather @ (left @ loadings[row]).reshape(len(row), -1)
        matrix[size:, :size] = by_beta.reshape(self.size - size, size)
        own = gather @ (left @ local_design).reshape(len(row), -1)
        at = size + np.arange(self.size - size).reshape(points, -1)
        matrix[at[:, :, None], at[:, None, :]] = own.reshape(points, 2 * functions, -1)
        return terms, matrix
