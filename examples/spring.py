"""The lightest coil spring that carries its load. Run this file, or the job spring.toml.

The problem is from Arora, Introduction to Optimum Design (1989).
"""

import islands

PUBLISHED = 0.01266523


def weight(x):
    wire, coil, turns = x
    return (turns + 2) * coil * wire**2


def limits(x):
    """Deflection, shear stress and surge frequency: each is at most 0 in a sound spring."""
    wire, coil, turns = x
    return [
        1 - coil**3 * turns / (71785 * wire**4),
        (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4)) + 1 / (5108 * wire**2) - 1,
        1 - 140.45 * wire / (coil**2 * turns),
    ]


def solve(**settings):
    bounds = {"wire_diameter": (0.05, 2), "coil_diameter": (0.25, 1.3), "turns": (2, 15)}
    return islands.minimize(weight, bounds, constraints=[limits, lambda x: x[0] + x[1] - 1.5], **settings)


if __name__ == "__main__":
    result = solve(seed=1)
    print(f"weight {result.fun:.8f} (published: {PUBLISHED}) at {result.x}")
