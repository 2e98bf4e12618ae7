"""The default algorithm: DE on all islands as one population, taking turns with local searches.

`turns` shares out the evaluations, `eras` runs the DE and `attempts` the local searches. These decide in
Python, a few hundred times in a run; `pooled`, `cma`, `descent` and `axes` are their kernels.
"""

from islands.engine.variants.auto.turns import Auto

VARIANT = Auto
