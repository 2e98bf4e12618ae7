"""The residuals near a fit's best point as r + Jδ, and what follows from that.

The covariance is s² (JᵀJ)⁻¹, with s² the sum of squares over the degrees of freedom. It is found by the singular value
decomposition of J with its columns scaled to length 1. Distances are judged by what they do to the residuals, so that
neither the variables' units nor bounds that are far away make a difference.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from islands.search.outcomes import Floats

_NOISE = 0.3  # a column with this relative error shows no effect of its variable
_LEAST_ERROR = 1e-9
# A variable is next to a limit within these shares: of its standard error with the others held, and of the distance
# over which the model is linear in it.
_NEAR_BY_ERROR, _NEAR_BY_LINEARITY = 1e-2, 0.1
# Residuals are only rounding if a change of this share in some variable would explain them.
_ROUNDING = 1e-10


class LinearModel:
    """The model from a report of the Jacobian. `which` numbers the continuous variables among those probed.

    Format 2's reports lack the linear ranges and the weightless residuals, and have only the active constraints.
    """

    def __init__(self, report: Mapping[str, Any], which: NDArray[np.intp], lower: Floats, upper: Floats) -> None:
        R, residuals, columns = report["R"], report["residuals"], report["free"][which]
        x, self._centre = report["point"][columns], report.get("centre", report["point"])[columns]
        self._lower, self._upper, self.width = lower, upper, upper - lower
        self._lengths, errors = np.linalg.norm(R[:, which], axis=0), report["errors"][which]
        self._has_effect = has_effect = (self._lengths > 0) & (errors < _NOISE)
        self._errors = np.where(has_effect, np.maximum(errors, _LEAST_ERROR), 1.0)
        self._squares, self.weightless = math.fsum(residuals**2), report.get("weightless", 0)
        measurements = len(residuals) - self.weightless
        scatter = math.sqrt(self._squares / max(measurements, 1))
        self._units = np.divide(1.0, self._lengths, out=self.width / (scatter or 1.0), where=has_effect)
        self._J, self._r = R[:, which] * (self._units * has_effect), R[:, -1]

        linear_ranges = report["linear_ranges"][which] if "linear_ranges" in report else math.inf
        near = np.minimum(_NEAR_BY_ERROR * scatter * self._units * has_effect, _NEAR_BY_LINEARITY * linear_ranges)
        near = np.minimum(near, 1e-4 * self.width) + 1e-12 * np.minimum(abs(x), self.width) + 4 * np.spacing(abs(x))
        # A column that is mostly error is left out, so the others' errors do not allow for its variable.
        with np.errstate(over="ignore", invalid="ignore"):
            self.has_lost_a_column = bool((~has_effect & (self._lengths * linear_ranges > 0.1 * scatter)).any())
        self.at_lower, self.at_upper, self.has_failed = x - lower <= near, upper - x <= near, report["failed"][which]
        self._normals = report["normals" if "normals" in report else "active_constraints"][:, which]
        self._room = report.get("room", np.zeros((2, len(self._normals))))
        reach, (below, above) = abs(self._normals) @ near, self._room
        is_active = (np.minimum(-below, above) <= reach) | (above - below <= reach / _NEAR_BY_ERROR)
        self._decompose(self._open_directions(self._normals[is_active] * self._units))
        self.dof = measurements - self._root.shape[1]
        self._variance = self._squares / self.dof if self.dof > 0 else math.nan

    def _open_directions(self, normals: Floats) -> Floats:
        """Return orthonormal columns that span the moves which the bounds and the active constraints allow."""
        is_open = ~(self.at_lower | self.at_upper | self.has_failed)
        directions, normals = np.eye(len(is_open))[:, is_open], normals[:, is_open]
        lengths = np.linalg.norm(normals, axis=1)
        if lengths.any():
            _, sigma, Vt = np.linalg.svd(normals[lengths > 0] / lengths[lengths > 0, None])
            directions = directions @ Vt[np.count_nonzero(sigma > 1e-6) :].T
        self.is_constrained = is_open & (np.linalg.norm(directions, axis=1) < 1e-6)
        return np.asarray(directions)

    def _decompose(self, directions: Floats) -> None:
        _, sigma, Vt = np.linalg.svd(self._J @ directions, full_matrices=False)
        V = directions @ Vt.T
        doubt = np.linalg.norm(V * self._errors[:, None], axis=0)
        kept = sigma > 2 * doubt
        self._root = root = V[:, kept] / sigma[kept]  # of (JᵀJ)⁻¹
        sizes = np.linalg.norm(root, axis=1)
        # The errors in J give every variable some part in the directions left out, but no more than this.
        self.is_undetermined = (np.linalg.norm(V[:, ~kept] / doubt[~kept], axis=1) > sizes) | ~self._has_effect
        # The share by which the errors in J may have moved each standard error.
        self.blur = np.linalg.norm(root * (doubt / np.maximum(sigma, 1e-300))[kept], axis=1) / np.maximum(sizes, 1e-300)

    def covariance(self) -> Floats:
        root = self._root * self._units[:, None]
        with np.errstate(over="ignore", invalid="ignore"):
            return np.asarray(self._variance * (root @ root.T))

    def is_minimum(self) -> bool:
        """Whether no Gauss-Newton step within the bounds and the constraints gains more than chance explains."""
        sizes = np.minimum(abs(self._centre), self.width) + 1e-5 * np.minimum(self.width, 1.0)
        rounding = _ROUNDING * (self._lengths * sizes)[self._has_effect].max(initial=0.0)
        by_chance = max(np.fmin(self._variance, self._squares / 2), rounding**2)
        squares_at_centre = float(self._r @ self._r)
        if squares_at_centre <= by_chance:
            return True
        # A probe may have found a better point than the one at which J was taken.
        return bool(max(self._gain(squares_at_centre), squares_at_centre - self._squares) <= by_chance)

    def _gain(self, squares: float) -> float:
        from islands.search.gradient.differences import solve_quadratic

        moving, length = self._has_effect, math.sqrt(squares)
        if not moving.any():
            return 0.0
        J, units = self._J[:, moving], length * self._units[moving]
        A, room = self._normals[:, moving] * units, self._room
        norms = np.linalg.norm(A, axis=1)
        limits = np.hstack([(np.array([self._lower, self._upper]) - self._centre)[:, moving] / units, room])
        limits[:, len(units) :] /= np.where(norms > 0, norms, 1.0)
        # The ridge keeps the step out of directions in which J is mostly its own error.
        H, g = J.T @ J + np.diag((2 * self._errors[moving]) ** 2 + 1e-14), J.T @ self._r / length
        rows = A / np.where(norms > 0, norms, 1.0)[:, None]
        lower, upper = np.clip(limits[0], -1e20, 0.0), np.clip(limits[1], 0.0, 1e20)
        solved = solve_quadratic(H, g, np.ascontiguousarray(rows), lower, upper)
        return math.inf if solved is None else -squares * float(solved[0] @ (2 * g + H @ solved[0]))
