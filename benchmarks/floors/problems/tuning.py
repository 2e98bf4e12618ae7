"""Tuning tasks: a few named settings of every kind, a positive loss, and 50 to 150 evaluations.

Two train a small model on generated data. The others are BBOB functions behind such settings.
"""

import math
from functools import partial

import cocoex
import numpy as np

from islands import Choice, Log

INTEGERS = {"degree", "units", "size"}  # of all the tasks' settings
_TRAINING = 80  # rows; the other 80 are for validation


def _data():
    """Friedman's first regression problem."""
    rng = np.random.default_rng(0)
    X = rng.random((2 * _TRAINING, 5))
    y = 10 * np.sin(np.pi * X[:, 0] * X[:, 1]) + 20 * (X[:, 2] - 0.5) ** 2 + 10 * X[:, 3] + 5 * X[:, 4]
    return 2 * X - 1, (y - y.mean()) / y.std() + 0.05 * rng.standard_normal(len(y))


def _validation_error(predicted, y):
    error = np.mean((predicted[_TRAINING:] - y[_TRAINING:]) ** 2)
    return float(error) if error < 10 else 10.0  # Training may diverge.


def kernel_ridge():
    X, y = _data()
    offsets, products = X[:, None] - X[:_TRAINING], X @ X[:_TRAINING].T
    distances = {"gaussian": (offsets**2).sum(axis=2), "laplacian": abs(offsets).sum(axis=2)}

    def loss(p):
        is_polynomial = p["kernel"] == "polynomial"
        K = (
            (1 + p["gamma"] * products) ** p["degree"]
            if is_polynomial
            else np.exp(-p["gamma"] * distances[p["kernel"]])
        )
        weights = np.linalg.solve(K[:_TRAINING] + p["ridge"] * np.eye(_TRAINING), y[:_TRAINING])
        return _validation_error(K @ weights, y)

    kernels = Choice(["laplacian", "polynomial", "gaussian"])
    return loss, {"kernel": kernels, "gamma": Log(1e-4, 10), "ridge": Log(1e-6, 100), "degree": (1, 5)}


def random_features():
    """A network's last layer, trained by gradient descent with momentum."""
    X, y = _data()
    inputs = np.column_stack([X, np.ones(len(X))]) @ np.random.default_rng(1).standard_normal((6, 100))
    activations = {"relu": lambda z: np.maximum(z, 0), "tanh": np.tanh, "cosine": np.cos}

    def loss(p):
        H = activations[p["activation"]](p["scale"] * inputs[:, : p["units"]])
        curvature = H[:_TRAINING].T @ H[:_TRAINING] / _TRAINING + p["decay"] * np.eye(p["units"])
        pull, weights, velocity = H[:_TRAINING].T @ y[:_TRAINING] / _TRAINING, np.zeros(p["units"]), 0.0
        with np.errstate(all="ignore"):
            for _ in range(60):
                velocity = p["momentum"] * velocity + p["rate"] * (pull - curvature @ weights)
                weights = weights + velocity
            return _validation_error(H @ weights, y)

    bounds = {"activation": Choice(list(activations)), "units": (5, 100), "scale": Log(0.01, 10)}
    return loss, bounds | {"rate": Log(1e-4, 10), "momentum": (0, 0.99), "decay": Log(1e-6, 1)}


def disguised(function):
    """Each method has another instance's optimum, and a handicap. The least loss is near 0.1."""
    problems = {method: cocoex.BareProblem("bbob", function, 5, 7 + k) for k, method in enumerate("abc")}
    handicaps = {"a": 2.0, "b": 0.1, "c": 0.7}

    def loss(p):
        x = [
            2 * math.log10(p["rate"]) + 5,
            math.log10(p["penalty"]),
            10 * p["share"] - 5,
            p["offset"],
            p["size"] / 10 - 5,
        ]
        problem = problems[p["method"]]
        return problem(np.array(x)) - problem.best_value() + handicaps[p["method"]]

    bounds = {"method": Choice(list(problems)), "rate": Log(1e-5, 1), "penalty": Log(1e-5, 1e5)}
    return loss, bounds | {"share": (0, 1), "offset": (-5, 5), "size": (0, 100)}


# What makes each task's loss and bounds, its evaluations, and how many of them run at a time.
TASKS = {
    "kernel ridge": (kernel_ridge, 50, 1),
    "random features": (random_features, 100, 4),
    "sphere": (partial(disguised, 1), 60, 1),
    "step ellipsoid": (partial(disguised, 7), 150, 4),
    "Rosenbrock": (partial(disguised, 8), 150, 1),
    "different powers": (partial(disguised, 14), 100, 4),
    "Schaffer": (partial(disguised, 17), 150, 8),
}
