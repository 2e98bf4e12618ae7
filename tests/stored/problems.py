"""The problems of the islands in 0.2-islands: objective, bounds, the problem's keywords, settings, and the island."""

import numpy as np

import islands

T = np.linspace(0, 4, 15)


def rugged(x):
    return float(np.sum((x - 1) ** 2 - 10 * np.cos(2 * np.pi * (x - 1)) + 10))


def valley(x):
    return float(np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2))


def decays(x):
    return x[0] * np.exp(-x[1] * T) + x[2] * np.exp(-x[3] * T) - 3 * np.exp(-T) - np.exp(-5 * T) + 0.01 * np.cos(9 * T)


def noisy(x):
    return float(x @ x + 0.1 * np.sin(1e7 * x.sum()))


def two(x):
    return x @ x, (x - 1) @ (x - 1)


def disc(x):
    return x @ x - 2.0


BOX, MANY = [(-5, 5)] * 4, {"max_evals": 20_000, "n_islands": 1}
PROBLEMS = {
    "rugged": (rugged, BOX, {}, MANY, 0),
    "constrained": (valley, BOX, {"constraints": disc}, MANY, 0),
    "plateaus": (decays, [islands.Log(1e-4, 1e4)] * 4, {}, MANY | {"residuals": True}, 0),
    "fit": (decays, [(0, 10)] * 4, {}, MANY | {"residuals": True}, 0),
    "large": (valley, [(-5, 5)] * 150, {}, MANY, 0),
    "team": (rugged, BOX, {}, {"max_evals": 20_000, "n_islands": 8}, 1),
    "small": (valley, BOX, {}, {"max_evals": 300}, 0),
    "shared": (rugged, BOX[:3], {}, {"max_evals": 5000, "concurrency": 4}, 0),
    "noisy": (noisy, BOX, {}, {"max_evals": 2000, "noisy": True}, 0),
    "front": (two, BOX, {}, MANY | {"objectives": 2}, 0),
    "constrained front": (two, BOX, {"constraints": disc}, MANY | {"objectives": 2}, 0),
    "memetic": (rugged, BOX, {}, MANY | {"algorithm": {"local_search": "lamarckian"}, "migration": {"every": 2}}, 0),
}
