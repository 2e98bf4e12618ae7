"""Draw a run's convergence and topology. Usage: python convergence.py [PICTURE]; needs matplotlib."""

import sys

import islands

f = islands.functions.get("rastrigin", 30, shift=1)
result = islands.minimize(
    f,
    f.bounds,
    algorithm=["jade", "jde", "b6e6rl", "sade", islands.DE("rand/1/exp")],
    island_size=30,
    migration=islands.Migration(every=20, probability=0.2),
    target=1e-6,
    seed=1,
    workers=0,
)
print(result)
result.plot(sys.argv[1] if len(sys.argv) > 1 else "convergence.png")
