"""Files as each release stored them, which every later one must open. Add folders; never change one."""

from islands import functions

OBJECTIVE = functions.get("rastrigin", 3, shift=1)
VARIANTS = ["auto", "de", "jde", "b6e6rl", "sade", "jade", "epsde", "code", "lshade", "jso"]
EVERY_VARIANT = {
    "algorithm": [*VARIANTS, {"name": "jade", "eigen": 0.5, "local_search": "lamarckian"}],
    "island_size": 8,
    "migration": {"every": 5},
    "seed": 1,
}
CHECKPOINTED = {"every-variant": EVERY_VARIANT, "default": {"seed": 1}, "asynchronous": {"n_islands": 2}}
