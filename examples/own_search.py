"""pycma on a ring beside our DE, with a maturity condition that ignores the objective's scale.

It needs `pip install cma`.
"""

import cma
import numpy as np

import islands
from islands import functions


class Pycma:
    """CMA-ES in the unit cube. When it has converged it has no more points, and the island makes a new one."""

    def __init__(self, context):
        self.lower, self.width, self.rng = context.lower, context.upper - context.lower, context.rng
        # Its random numbers come from the island's generator, so a seed repeats the run.
        options = {"bounds": [0, 1], "randn": self.normal, "seed": np.nan, "verbose": -9}
        self.es = cma.CMAEvolutionStrategy(self.rng.random(len(self.lower)), 0.2, options)
        self.asked, self.best = [], np.inf

    def normal(self, *shape):
        return self.rng.standard_normal(shape)

    def ask(self):
        if self.es.stop():
            return []
        self.asked = self.es.ask()
        return self.lower + self.width * np.array(self.asked)

    def tell(self, X, values):
        self.best = min(self.best, values.min())
        self.es.tell(self.asked, values.tolist())

    def adopt(self, X, values):
        if values.min() < self.best:
            self.best = values.min()
            self.es.inject([(X[values.argmin()] - self.lower) / self.width])


def has_gathered(values, generations, epoch):
    """Half of the members are in the best quarter of the values' range, whatever its units and origin."""
    return bool(generations >= 10 and np.median(values) - values.min() <= (values.max() - values.min()) / 4)


def solve(fun, bounds, **keywords):
    return islands.minimize(
        fun,
        bounds,
        algorithm=[Pycma, "jade"],
        topology="ring",
        migration=islands.Migration(when=has_gathered, longest_epoch=50, replace="worst-if-better"),
        **keywords,
    )


if __name__ == "__main__":
    rosenbrock = functions.get("rosenbrock", 6)
    result = solve(rosenbrock, rosenbrock.bounds, max_evals=12_000, seed=1, workers=2)
    print(f"best value {result.fun:.3e}")
    for source, name in enumerate(["pycma", "JADE"]):
        adopted = result.migrations.adopted[result.migrations.source == source]
        print(f"{name} sent {len(adopted)} migrants, and {adopted.sum()} were adopted")
