"""Plug-ins as a user would write them."""

import numpy as np


def bowl(x):
    return float(np.sum((x - 1) ** 2))


class Walk:
    """A (1 + 8) evolution strategy. It is done when its steps no longer change the point."""

    def __init__(self, context):
        self.rng, self.step = context.rng, (context.upper - context.lower) / 4
        self.x, self.value = context.rng.uniform(context.lower, context.upper), np.inf

    def ask(self):
        if (self.step <= 1e-9 * abs(self.x)).all():
            return []
        return self.x + self.step * self.rng.standard_normal((8, len(self.x)))

    def tell(self, X, values):
        self.step = self.step * (1.2 if values.min() < self.value else 0.7)
        self.move(X, values)

    def adopt(self, X, values):
        if self.value == np.inf:  # A start tells more of the scale than generous bounds do.
            self.step = np.where(self.step > 1e3 * abs(X[0]), abs(X[0]) + (X[0] == 0), self.step)
        self.move(X, values)

    def move(self, X, values):
        if values.min() < self.value:
            self.x, self.value = X[values.argmin()], values.min()


def towards_the_best(members, values, rng):
    return members + 0.6 * (members[values.argmin()] - members + rng.permutation(members) - rng.permutation(members))


def every_third(values, generations, epoch):
    return generations >= 3


def best_and_another(members, values, rng):
    return [values.argmin(), rng.integers(len(values))]


def any_worse(members, values, arrivals, arrival_values, rng):
    rows = rng.integers(len(values), size=len(arrivals))
    return np.where(arrival_values < values[rows], rows, -1)
