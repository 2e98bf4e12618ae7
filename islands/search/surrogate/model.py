"""A Gaussian process for the values near a distribution, in the coordinates that whiten it.

The kernel is a weighted sum: a plane, a bowl, squares of the variables, a full quadratic, bumps of two widths, and
noise that may grow with the distance from the centre. So it is exact on a quadratic, follows a curved valley, and
smooths a rugged surface. Each fit moves the weights towards the greatest likelihood by one fixed-point step
(MacKay 1992), which needs no learning rate.

The values first go through the increasing map, or warp, that the model fits best. A logarithm tames values that span
decades, and a square makes a bowl of a cone. Each is (1 + v / shift) ** power, of values v whose least is 0 and whose
median is 1, so no trace is left of the objective's scale or offset. A warp is an array of (least, median excess,
power, shift), where power 0 stands for the logarithm.
"""

import functools
import math
import threading
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from islands.search.cmaes.gaussian import Gaussian
from islands.search.outcomes import Floats

_SHAPES = np.array([(1.0, 1.0)] + [(power, shift) for power in (0.0, 0.5, 2.0) for shift in (0.03, 0.15, 0.6, 3.0)])


def spread_of(values: Floats) -> float:
    """The standard deviation, as the quartiles give it: outliers do not count."""
    ordered = np.sort(values)
    return float(ordered[len(values) * 3 // 4] - ordered[len(values) // 4]) / 1.35


def applied(warp: Floats, values: Floats) -> Floats:
    """It takes the least to 0 and the median to 1, and goes on straight below the least."""
    v, (power, shift) = _standard(warp, values), warp[2:]
    curve = _curve(np.log1p(np.maximum(v, 0.0) / shift), power) + np.minimum(v, 0.0) / shift
    return curve / _curve(np.log1p(1 / shift), power)


def likeliest(values: Floats, factor: Floats) -> Floats:
    """Under a process whose inverse kernel is factor.T @ factor (Snelson, Rasmussen and Ghahramani 2003)."""
    excess = values / 2 - values.min() / 2  # Halves cannot overflow.
    above = np.sort(excess[excess > 0])
    scale = np.array([values.min(), above[len(above) // 2] if len(above) else 1.0])
    powers, shifts = _SHAPES.T
    logs = np.log1p(_standard(scale, values)[:, None] / shifts)
    energy = ((factor @ (shifts * _curve(logs, powers))) ** 2).sum(axis=0)
    cost = np.log(energy) / 2 - (powers - 1) * logs.mean(axis=0)
    return np.array([*scale, *_SHAPES[np.where(np.isfinite(cost), cost, np.inf).argmin()]])


def _standard(warp: Floats, values: Floats) -> Floats:
    return np.minimum((values / 2 - warp[0] / 2) / warp[1], 1e30)


def _curve(logs: Floats, power: Floats) -> Floats:
    power = np.maximum(power, 1e-30)
    return np.expm1(power * logs) / power


PLANE, BOWL, SQUARES, QUADRATIC, NARROW, WIDE, NOISE, FAR_NOISE, FARTHER_NOISE = range(9)
FIRST_WEIGHTS = np.array([1.0, 1.0, 0.1, 0.1, 0.01, 0.1, 1e-3, 1e-3, 1e-4])
_SQUARED_WIDTHS = {NARROW: 2.0, WIDE: 16.0}
_JITTER = 1e-11  # of the kernel's diagonal, which keeps it invertible
_FARTHEST = 1e8


@dataclass(eq=False)
class Model:
    """One column of values, or several that share the kernel."""

    centre: Floats
    units: Floats  # v = (x - centre) / units
    whitening: Floats | None  # u = v @ whitening; the nearest points have |u| of about 1
    known: Floats  # (n, D) the u of the points fitted
    constant: Floats  # (columns,)
    slopes: Floats  # (D, columns) of u
    bowl: Floats  # (columns,) of |u|²
    squares: Floats  # (D, columns) of v²
    coefficients: Floats  # (n, columns)
    weights: Floats  # of the kernel's parts, in this fit
    next_weights: Floats
    errors: Floats  # (n, columns) at each point, of the model fitted without it
    warp: Floats | None  # what the values were put through

    @classmethod
    def fit(cls, around: Gaussian, points: Floats, values: Floats, weights: Floats, warp: bool = False) -> Self:
        """With `warp`, the one column is first put through the increasing map that makes it likeliest."""
        n = len(points)
        z = np.fmin(np.fmax(around.whiten(points), -1e100), 1e100)
        radii = np.sort(np.sqrt((z * z).sum(axis=1)))
        unit = max(radii[n // 4], radii[-1] / _FARTHEST, 1e-3)
        u, units = z / unit, around.deviations * unit
        v2 = np.minimum(((points - around.mean) / units) ** 2, _FARTHEST**2)
        r2 = (u * u).sum(axis=1)
        noises = np.array([np.ones(n), r2**2, r2**4])
        features = {PLANE: u, BOWL: r2[:, None], SQUARES: v2}

        space = _workspace(n)
        dense, inverse = space[:3], space[4]
        _fill_dense_parts(dense, u, r2)
        factor = _inverse_of_triangle(np.linalg.cholesky(_kernel(space, features, noises, weights)))

        # The constant has no prior: it is estimated by generalized least squares, and taken out of the inverse.
        ones = factor.sum(axis=1)
        shares = ones @ factor / (ones @ ones)
        factor -= np.multiply(ones[:, None], shares, out=inverse)
        np.matmul(factor.T, factor, out=inverse)
        chosen = likeliest(values[:, 0], factor) if warp else None
        if chosen is not None:
            values = applied(chosen, values)
        level = values[r2.argmin()]
        values = values - level
        whitened = factor @ values
        alpha = factor.T @ whitened
        constant = level + shares @ values

        variances = (whitened * whitened).sum(axis=0) / (n - 1)
        errors = alpha / np.maximum(inverse.diagonal(), 1e-300)[:, None]
        # Of several constraints, those that are hard to fit and near their limit decide the weights.
        need = (abs(errors).mean(axis=0) / (values.std(axis=0) + 3 * np.maximum(-level, 0.0))) ** 0.5
        varying = (variances > 0) & (need > 0)
        standard = alpha[:, varying] / np.sqrt(variances[varying] * need[varying].sum() / need[varying])
        explained = [((standard.T @ columns) ** 2).sum() for columns in features.values()]
        explained += [*((dense @ standard) * standard).sum(axis=(1, 2)), *(noises @ (standard**2).sum(axis=1))]
        expected = [((factor @ columns) ** 2).sum() for columns in features.values()]
        expected += [*(dense.reshape(3, -1) @ inverse.reshape(-1)), *(noises @ inverse.diagonal())]
        return cls(
            centre=around.mean,
            units=units,
            whitening=around.inverse_root,
            known=u,
            constant=constant,
            slopes=weights[PLANE] * (u.T @ alpha),
            bowl=weights[BOWL] * (r2 @ alpha),
            squares=weights[SQUARES] * (v2.T @ alpha),
            coefficients=alpha,
            weights=weights,
            next_weights=_reweighted(weights, np.array(explained), np.array(expected)) if varying.any() else weights,
            errors=errors,
            warp=chosen,
        )

    def predict(self, points: Floats) -> Floats:
        """(points, columns)"""
        v = (points - self.centre) / self.units
        u = v if self.whitening is None else v @ self.whitening
        r2 = (u * u).sum(axis=1)[:, None]
        products = u @ self.known.T
        distances = r2 + (self.known * self.known).sum(axis=1) - 2 * products
        kernel = self.weights[QUADRATIC] * products * products
        for part, width in _SQUARED_WIDTHS.items():
            kernel += self.weights[part] * width / (distances + width)
        return self.constant + u @ self.slopes + r2 * self.bowl + (v * v) @ self.squares + kernel @ self.coefficients

    def gradients(self, point: Floats, frame: Gaussian) -> Floats:
        """(columns, D), with respect to the z of `frame`."""
        v, u, offsets, distances = self._seen_from(point)
        narrow, wide = (self.weights[part] * w / (distances + w) ** 2 for part, w in _SQUARED_WIDTHS.items())
        rows = self.weights[QUADRATIC] * (self.known @ u)[:, None] * self.known - (narrow + wide)[:, None] * offsets
        by_u = self.slopes.T + 2 * (self.bowl[:, None] * u + self.coefficients.T @ rows)
        by_v = (by_u if self.whitening is None else by_u @ self.whitening) + 2 * self.squares.T * v
        by_y = by_v * (frame.deviations / self.units)
        return by_y if frame.root is None else by_y @ frame.root

    def hessian(self, point: Floats, frame: Gaussian, mix: Floats) -> Floats:
        """Of the columns summed with the factors `mix`, with respect to the z of `frame`."""
        _, u, offsets, distances = self._seen_from(point)
        alpha = self.coefficients @ mix
        by_u = 2 * self.weights[QUADRATIC] * (self.known.T * alpha) @ self.known
        diagonal = 2 * self.bowl @ mix
        for part, width in _SQUARED_WIDTHS.items():
            pull = alpha * (self.weights[part] * width) / (distances + width) ** 2
            by_u += 8 * (offsets.T * (pull / (distances + width))) @ offsets
            diagonal -= 2 * pull.sum()
        by_u.flat[:: len(u) + 1] += diagonal
        to_v = (np.eye(len(u)) if frame.root is None else frame.root) * (frame.deviations / self.units)
        to_u = to_v if self.whitening is None else to_v @ self.whitening
        return to_u @ by_u @ to_u.T + 2 * (to_v * (self.squares @ mix)) @ to_v.T

    def _seen_from(self, point: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        v = (point - self.centre) / self.units
        u = v if self.whitening is None else v @ self.whitening
        offsets = u - self.known
        return v, u, offsets, (offsets * offsets).sum(axis=1)


def _workspace(n: int) -> Floats:
    """Five matrices. Allocating them anew for each fit costs more in page faults than filling them."""
    return _buffer(1 << (n - 1).bit_length(), threading.get_ident())[: 5 * n * n].reshape(5, n, n)


@functools.lru_cache(maxsize=4)
def _buffer(n: int, thread: int) -> Floats:
    return np.empty(5 * n * n)


def _fill_dense_parts(parts: Floats, u: Floats, r2: Floats) -> None:
    """QUADRATIC, NARROW and WIDE."""
    np.matmul(u, u.T, out=parts[0])
    distances = np.add(r2[:, None] / 2, r2 / 2, out=parts[2])
    distances -= parts[0]
    np.maximum(distances, 0.0, out=distances)
    parts[0] *= parts[0]
    for part, width in zip(parts[1:], _SQUARED_WIDTHS.values(), strict=True):
        np.divide(width / 2, np.add(distances, width / 2, out=part), out=part)


def _kernel(space: Floats, features: dict[int, Floats], noises: Floats, weights: Floats) -> Floats:
    """The weighted sum of all parts. The dense ones are the first three matrices of the workspace."""
    dense, kernel, scratch = space[:3], space[3], space[4]
    np.matmul(weights[QUADRATIC:NOISE], dense.reshape(3, -1), out=kernel.reshape(-1))
    weighted = np.hstack([columns * math.sqrt(weights[part]) for part, columns in features.items()])
    kernel += np.matmul(weighted, weighted.T, out=scratch)
    kernel.flat[:: len(kernel) + 1] = kernel.diagonal() * (1 + _JITTER) + weights[NOISE:] @ noises
    return kernel


def _inverse_of_triangle(lower: NDArray[Any]) -> Floats:
    """In place, by halves. numpy has no triangular solver, and its general inverse takes several times as long."""
    half = len(lower) // 2
    if half < 12:
        lower[:] = np.linalg.inv(lower.T).T  # An upper triangle needs no pivoting.
    else:
        first, second = _inverse_of_triangle(lower[:half, :half]), _inverse_of_triangle(lower[half:, half:])
        lower[half:, :half] = -second @ (lower[half:, :half] @ first)
    return lower


def _reweighted(weights: Floats, explained: Floats, expected: Floats) -> Floats:
    """A part grows if it explains more of the values than chance would have it."""
    is_sound = (explained > 0) & (expected > 0)
    moved = weights * np.where(is_sound, np.clip(explained / expected, 0.03, 10.0), 1.0)
    # Each keeps a fraction of a degree of freedom, from which it can return in a few fits.
    moved = np.where(is_sound, np.maximum(moved, np.minimum(0.2 / expected, 3 * weights)), moved)
    return np.maximum(moved / moved.max(), 1e-15)
