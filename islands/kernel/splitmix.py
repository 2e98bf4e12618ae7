"""The mixing function of SplitMix64 (Steele, Lea and Flood 2014), for the searches and the test functions."""

import numpy as np

from islands.kernel.compiling.jit import routine

GAMMA = np.uint64(0x9E3779B97F4A7C15)
FIRST_FACTOR, SECOND_FACTOR = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


@routine
def mix(counter: np.uint64) -> np.uint64:
    word = (counter ^ (counter >> np.uint64(30))) * FIRST_FACTOR
    word = (word ^ (word >> np.uint64(27))) * SECOND_FACTOR
    return word ^ (word >> np.uint64(31))
