"""The cheapest cylindrical tank with rounded ends (Sandgren 1990): two integer variables, and constraints."""

from math import pi

import islands

PUBLISHED = 6059.714335
PLATE = 0.0625  # steel comes in sixteenths of an inch


def cost(x):
    shell, head, radius, length = PLATE * x[0], PLATE * x[1], x[2], x[3]
    material = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    return material + 3.1661 * shell**2 * length + 19.84 * shell**2 * radius


def limits(x):
    """Both walls hold the pressure, and the tank holds 750 cubic feet."""
    shell, head, radius, length = PLATE * x[0], PLATE * x[1], x[2], x[3]
    volume = pi * radius**2 * length + 4 / 3 * pi * radius**3
    return [0.0193 * radius - shell, 0.00954 * radius - head, 1_296_000 - volume]


def solve(**settings):
    bounds = {"shell_plates": (1, 99), "head_plates": (1, 99), "radius": (10, 200), "length": (10, 200)}
    return islands.minimize(cost, bounds, integrality=[True, True, False, False], constraints=limits, **settings)


if __name__ == "__main__":
    result = solve(seed=1)
    print(f"cost {result.fun:.6f} (published: {PUBLISHED}) at {result.x}")
