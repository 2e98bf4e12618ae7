"""The lightest coil spring that carries its load, for spring.toml.

The problem is from Arora, Introduction to Optimum Design (1989). The best known weight is 0.012665.
"""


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


if __name__ == "__main__":
    print("weight of a first guess:", weight([0.06, 0.5, 10]))
