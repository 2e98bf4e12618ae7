"""For each case a problem whose answer is known, in any units.

In its own units u it is a mildly curved fit of three variables with one minimum. The first two are coupled, and the
third, which is of the case's kind, is independent of them.
"""

import contextvars
import functools
import math
from dataclasses import dataclass, replace
from types import SimpleNamespace

import numba
import numpy as np
from scipy.optimize import minimize_scalar

import islands

DATA, BEND, NOISE = 12, 0.3, 0.05
METALS = ["tin", "=iron", "lead", "zinc"]
# Each call's point and value. In a context variable, so that no digest of the objective sees it change.
CALLS = contextvars.ContextVar("calls")


@dataclass(frozen=True)
class Form:
    """How a problem is put to the optimizer. None of it changes the answer in u."""

    units: tuple = (1.0, 1.0, 1.0)
    origin: float = 0.0  # of the first variable, in its units
    value_unit: float = 1.0
    value_origin: float = 0.0
    constraint_unit: float = 1.0
    reach: float = 5.0  # of the continuous variables' bounds
    has_start: bool = False
    slack: str = ""  # something that should change nothing
    fails_when_infeasible: bool = False

    def but(self, **changes):
        return replace(self, **changes)


def residuals_at(x, A, errors, optimum, origins, units, is_log):
    u = (x[:3] - origins) / units
    if is_log:
        u[2] = math.log(u[2])
    d = u - optimum
    d += BEND * np.sin(d)
    return A[0] * d[0] + A[1] * d[1] + A[2] * d[2] + errors


_compiled_residuals = numba.njit(residuals_at)


@numba.njit
def _log(log, x, value):
    row = int(log[0, 0]) + 1
    log[0, 0], log[row, : len(x)], log[row, -1] = row, x, value


@numba.njit
def compiled_scalar(x, data, factor, offset, noise, fails_above, log):
    if ((x[:2] - data[3][:2]) / data[4][:2]).sum() > fails_above:
        _log(log, x, np.nan)
        raise ValueError("the model needs a feasible point")
    value = factor * ((_compiled_residuals(x, *data) ** 2).sum() + noise[int(log[0, 0]) % len(noise)] + offset)
    _log(log, x, value)
    return value


@numba.njit
def compiled_vector(x, data, factor, offset, shift, fails_above, log):
    _log(log, x, np.nan)
    if ((x[:2] - data[3][:2]) / data[4][:2]).sum() > fails_above:
        raise ValueError("the model needs a feasible point")
    r = _compiled_residuals(x, *data)
    if not len(shift):
        return math.sqrt(factor) * r
    return factor * (np.array([(r**2).sum(), ((r - shift) ** 2).sum()]) + offset)


class Problem:
    def __init__(self, case, form):
        self.case, rng = case, np.random.default_rng(case.seed)
        if case.variables == "wide":
            form = form.but(reach=max(form.reach, 1e20), has_start=True)
        self.form, kind = form, case.variables
        basis = np.linalg.qr(rng.normal(size=(DATA, 4)))[0].T
        A = np.array([basis[0], rng.uniform(-1, 1) * basis[0] + basis[1], basis[2]]) * rng.uniform(1, 3, (3, 1))
        errors, self.optimum = 0.3 * basis[3], rng.uniform(0.5, 2, 3) * rng.choice([-1, 1], 3)
        self.is_continuous = np.array([kind != "grid"] * 2 + [kind in ("real", "log", "wide")])
        whole = [rng.integers(-1, 2), rng.integers(-1, 2), rng.integers(4)]
        self.optimum = np.where(self.is_continuous, self.optimum, whole)
        self.units = np.where(self.is_continuous, form.units, 1.0)
        self.origins = np.array([form.origin, 0.0, 0.0]) * self.units
        if form.slack == "weightless data":
            A, errors = np.hstack([A, np.zeros((3, 20))]), np.append(errors, np.zeros(20))
        self.data = np.ascontiguousarray(A), errors, self.optimum, self.origins, self.units, kind == "log"
        self.shift = A[0] - A[1]  # of the second objective's residuals
        self.limit = self.optimum[:2].sum() - 0.5 if case.constrained else math.inf
        self.noise = NOISE * rng.normal(size=997) * (case.goal == "noisy")
        self.factor = form.value_unit * (-1 if case.goal == "maximized" else 1)
        self.offset = form.value_origin * (case.goal != "residuals")

    # ---- As the optimizer gets it

    def keywords(self):
        """Those of the problem, less `fun` and `constraints`."""
        case, form, kind = self.case, self.form, self.case.variables
        reach = np.where(self.is_continuous, form.reach, 2)
        bounds = dict(zip("abc", (self.origins + np.outer([-1, 1], reach) * self.units).T.tolist(), strict=True))
        bounds["c"] = {
            "log": islands.Log(1e-3 * self.units[2], 1e3 * self.units[2]),
            "integer": (-6, 9),
            "choice": islands.Choice(METALS),
            "grid": islands.Choice(METALS),
            "fixed": (self.optimum[2],) * 2,
        }.get(kind, bounds["c"])
        if form.slack == "fixed variable":
            bounds["d"] = (7.0, 7.0)
        keywords = {"bounds": bounds, "integrality": {"integer": ["c"], "grid": ["a", "b"]}.get(kind)}
        keywords["x0"] = self.start() if form.has_start else None
        return (
            keywords
            | {
                "scalar": {},
                "maximized": {"maximize": True},
                "residuals": {"residuals": True},
                "noisy": {"noisy": True},
                "front": {"objectives": 2},
            }[case.goal]
        )

    def start(self):
        """A feasible point, well away from the optimum."""
        u = np.array([-2.0, -2.0, 1.0]) if self.case.variables == "grid" else np.array([-3.5, -3.0, 3.0])
        u[2] = {"log": math.exp(u[2]), "fixed": self.optimum[2]}.get(self.case.variables, u[2])
        return np.append(self.origins + self.units * u, [7.0] * (self.form.slack == "fixed variable"))

    @property
    def has_constraints(self):
        return self.case.constrained or self.form.slack == "idle constraint"

    def linear_constraint(self):
        """u0 + u1 <= limit. An idle one lies beyond the box."""
        row = np.zeros(len(self.start()))
        row[:2] = self.form.constraint_unit / self.units[:2]
        limit = self.limit if self.case.constrained else 3 * self.form.reach
        return SimpleNamespace(A=row[None], lb=-np.inf, ub=self.form.constraint_unit * limit + row[:3] @ self.origins)

    def constraint(self, x):
        linear = self.linear_constraint()
        return linear.A[0, 0] * x[0] + linear.A[0, 1] * x[1] - linear.ub

    @property
    def fails_above(self):
        return self.limit + 1e-6 if self.form.fails_when_infeasible else math.inf

    def __call__(self, x):
        calls = CALLS.get([])
        calls.append([x.copy(), math.nan])
        if self.u(x)[:2].sum() > self.fails_above:
            raise ValueError("the model needs a feasible point")
        if self.case.goal == "residuals":
            return self.residuals(x)
        value = self.value(x)
        if self.case.goal != "front":
            calls[-1][1] = value = value + self.factor * self.noise[len(calls) % len(self.noise)]
        return value

    def compiled(self, log):
        """The njit objective and its `args`. Its first row counts the calls that the others list."""
        last = {"residuals": self.shift[:0], "front": self.shift}.get(self.case.goal, self.noise)
        fun = compiled_scalar if last is self.noise else compiled_vector
        return fun, (self.data, float(self.factor), float(self.offset), last, float(self.fails_above), log)

    # ---- The truth

    def u(self, x):
        return (x[:3] - self.origins) / self.units

    def residuals(self, x):
        return math.sqrt(abs(self.factor)) * residuals_at(x, *self.data)

    def value(self, x):
        """Without noise."""
        r = residuals_at(x, *self.data)
        squares = np.array([r @ r, (r - self.shift) @ (r - self.shift)]) if self.case.goal == "front" else r @ r
        return self.factor * (squares + self.offset)

    def violation(self, x):
        return max(self.constraint(x), 0.0) if self.has_constraints else 0.0

    def excess(self, x):
        """How far the sum of squares, in the problem's own units, is above its least feasible value."""
        return float((residuals_at(x, *self.data) ** 2).sum() - self.least())

    def least(self):
        return _least(self.case)

    def standard_errors(self, x):
        """By the exact Jacobian at x, along the constraint if there is one. NaN for what is not continuous."""
        u, (A, *_, is_log) = self.u(x), self.data
        slopes = 1 / self.units
        if is_log:
            slopes[2], u[2] = slopes[2] / u[2], math.log(u[2])
        J = A.T * (1 + BEND * np.cos(u - self.optimum))
        directions = np.array([[1, 0], [-1, 0], [0, 1.0]]) if self.case.constrained else np.eye(3)
        directions = directions[:, (directions[~self.is_continuous] == 0).all(axis=0)]
        variance = (residuals_at(x, *self.data) ** 2).sum() / (DATA - directions.shape[1])
        covariance = variance * directions @ np.linalg.inv(directions.T @ J.T @ J @ directions) @ directions.T
        return np.where(self.is_continuous, np.sqrt(covariance.diagonal()) / slopes, np.nan)


@functools.lru_cache(maxsize=64)
def _least(case):
    problem = Problem(case, Form())
    A, errors, optimum = problem.data[:3]

    def squares(a, b):
        return (residuals_at(np.array([a, b, optimum[2]]), A, errors, optimum, 0.0, 1.0, False) ** 2).sum()

    if not case.constrained:
        return float(errors @ errors)
    if case.variables == "grid":
        return min(squares(a, b) for a in range(-2, 3) for b in range(-2, 3) if a + b <= problem.limit)
    around = optimum[0] - 2, optimum[0] + 2
    along = minimize_scalar(lambda a: squares(a, problem.limit - a), bounds=around, options={"xatol": 1e-10})
    return float(along.fun)
