"""The most stable shape of 13 argon-like atoms: 39 variables and over a thousand local minima, on two workers."""

import islands
from islands import functions

energy = functions.get("lennard_jones", 3 * 13)

with islands.LocalCluster(workers=2) as cluster:
    result = islands.minimize(energy, energy.bounds, max_evals=2_000_000, progress=True, cluster=cluster)

print(f"found:     {result.fun:.6f} in {result.nfev:,} evaluations")
print(f"published: {energy.optimum:.6f}, an icosahedron (Wales and Doye 1997)")
for k, island in enumerate(result.islands):
    print(f"island {k}: {island.nfev:,} evaluations, {island.sent:,} migrants sent, {island.adopted:,} adopted")
