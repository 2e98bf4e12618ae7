"""The cheapest welded cantilever (Ragsdell and Phillips 1976), in the form of Coello 2000."""

from math import sqrt

import islands

PUBLISHED = 1.724852
LOAD, OVERHANG, YOUNG_MODULUS, SHEAR_MODULUS = 6000, 14, 30e6, 12e6  # pounds and inches


def cost(x):
    weld, weld_length, height, thickness = x
    return 1.10471 * weld**2 * weld_length + 0.04811 * height * thickness * (OVERHANG + weld_length)


def shear_stress(weld, weld_length, height):
    reach = sqrt(weld_length**2 + (weld + height) ** 2) / 2
    polar_moment = 2 * sqrt(2) * weld * weld_length * (weld_length**2 / 12 + (weld + height) ** 2 / 4)
    direct = LOAD / (sqrt(2) * weld * weld_length)
    twisting = LOAD * (OVERHANG + weld_length / 2) * reach / polar_moment
    return sqrt(direct**2 + direct * twisting * weld_length / reach + twisting**2)


def limits(x):
    """Each is at most 0 in a sound beam."""
    weld, weld_length, height, thickness = x
    buckling_load = 4.013 * YOUNG_MODULUS * height * thickness**3 / (6 * OVERHANG**2)
    buckling_load *= 1 - height / (2 * OVERHANG) * sqrt(YOUNG_MODULUS / (4 * SHEAR_MODULUS))
    return [
        shear_stress(weld, weld_length, height) - 13_600,
        6 * LOAD * OVERHANG / (thickness * height**2) - 30_000,  # bending stress
        4 * LOAD * OVERHANG**3 / (YOUNG_MODULUS * height**3 * thickness) - 0.25,  # deflection
        LOAD - buckling_load,
        weld - thickness,
        0.125 - weld,
        0.10471 * weld**2 + 0.04811 * height * thickness * (OVERHANG + weld_length) - 5,
    ]


def solve(**settings):
    bounds = {"weld": (0.1, 2), "weld_length": (0.1, 10), "height": (0.1, 10), "thickness": (0.1, 2)}
    return islands.minimize(cost, bounds, constraints=limits, **settings)


if __name__ == "__main__":
    result = solve(seed=1)
    print(f"cost {result.fun:.6f} (published: {PUBLISHED}) at {result.x}")
