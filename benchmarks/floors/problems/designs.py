"""Constrained designs of the kind in CEC 2020's real-world suite, with their published optima."""

import math

from scipy.optimize import NonlinearConstraint

import islands
from examples import pressure_vessel, spring, welded_beam

EQUALITY_TOL = 1e-4


def speed_reducer(**settings):
    """Golinski's gearbox. The third variable counts teeth."""

    def weight(x):
        b, m, z, l1, l2, d1, d2 = x
        gears = 0.7854 * b * m**2 * (3.3333 * z**2 + 14.9334 * z - 43.0934) - 1.508 * b * (d1**2 + d2**2)
        return gears + 7.4777 * (d1**3 + d2**3) + 0.7854 * (l1 * d1**2 + l2 * d2**2)

    def limits(x):
        b, m, z, l1, l2, d1, d2 = x
        ratios = [27 / (b * m**2 * z), 397.5 / (b * m**2 * z**2), m * z / 40, 5 * m / b, b / (12 * m)]
        for length, d, torque, stress, slope in (l1, d1, 16.9e6, 110, 1.5), (l2, d2, 157.5e6, 85, 1.1):
            ratios.append(1.93 * length**3 / (m * z * d**4))
            ratios.append(math.sqrt((745 * length / (m * z)) ** 2 + torque) / (stress * d**3))
            ratios.append((slope * d + 1.9) / length)
        return [ratio - 1 for ratio in ratios]

    bounds = [(2.6, 3.6), (0.7, 0.8), (17, 28), (7.3, 8.3), (7.3, 8.3), (2.9, 3.9), (5, 5.5)]
    return islands.minimize(weight, bounds, integrality=[k == 2 for k in range(7)], constraints=limits, **settings)


def three_bar_truss(**settings):
    """The stresses are multiplied out, since the areas may be 0."""
    root = math.sqrt(2)

    def limits(x):
        outer, middle = x
        stiffness = root * outer**2 + 2 * outer * middle
        return [root * outer + middle - stiffness, middle - stiffness, 1 - outer - root * middle]

    return islands.minimize(lambda x: 100 * (2 * root * x[0] + x[1]), [(0, 1)] * 2, constraints=limits, **settings)


def pooling(**settings):
    """Haverly's blending of three crudes into two products, through a pool whose sulphur content is a variable."""

    def loss(x):
        first, second, a, b, c1, c2, *_ = x
        return 6 * a + 16 * b + 10 * (c1 + c2) - 9 * first - 15 * second

    def balances(x):
        first, second, a, b, c1, c2, p1, p2, sulphur = x
        return [p1 + p2 - a - b, first - p1 - c1, second - p2 - c2, sulphur * (p1 + p2) - 3 * a - b]

    def limits(x):
        first, second, _, _, c1, c2, p1, p2, sulphur = x
        return [sulphur * p1 + 2 * c1 - 2.5 * first, sulphur * p2 + 2 * c2 - 1.5 * second]

    bounds = [(0, 100), (0, 200), *[(0, 100)] * 5, (0, 200), (1, 3)]
    constraints = [NonlinearConstraint(balances, 0, 0), limits]
    return islands.minimize(loss, bounds, constraints=constraints, equality_tol=EQUALITY_TOL, **settings)


def reactor_network(**settings):
    """Ryoo and Sahinidis's two stirred tanks in series. Either tank alone is a local optimum nearly as good."""
    k1, k3 = 0.09755988, 0.0391908
    k2, k4 = 0.99 * k1, 0.9 * k3

    def balances(x):
        a1, a2, b1, b2, v1, v2 = x
        first = [a1 - 1 + k1 * a1 * v1, b1 + a1 - 1 + k3 * b1 * v1]
        return [*first, a2 - a1 + k2 * a2 * v2, b2 - b1 + a2 - a1 + k4 * b2 * v2]

    constraints = [NonlinearConstraint(balances, 0, 0), lambda x: math.sqrt(x[4]) + math.sqrt(x[5]) - 4]
    bounds = [(0, 1)] * 4 + [(0, 16)] * 2
    return islands.minimize(lambda x: -x[3], bounds, constraints=constraints, equality_tol=EQUALITY_TOL, **settings)


def process_synthesis(**settings):
    """Yuan and others' problem of three flows and four yes-or-no choices."""

    def cost(x):
        return ((x[:6] - (1, 2, 3, 1, 2, 1)) ** 2).sum() - math.log(x[6] + 1)

    def limits(x):
        a, b, c, y1, y2, y3, y4 = x
        linear = [a + b + c + y1 + y2 + y3 - 5, a + y1 - 1.2, b + y2 - 1.8, c + y3 - 2.5, a + y4 - 1.2]
        return [*linear, a * a + b * b + c * c + y3 - 5.5, b * b + y2 - 1.64, c * c + y3 - 4.25, c * c + y2 - 4.64]

    bounds, integrality = [(0, 10)] * 3 + [(0, 1)] * 4, [False] * 3 + [True] * 4
    return islands.minimize(cost, bounds, integrality=integrality, constraints=limits, **settings)


# Each design's solver, which takes keywords of `minimize`, and its optimum.
DESIGNS = {
    "pressure vessel": (pressure_vessel.solve, pressure_vessel.PUBLISHED),
    "welded beam": (welded_beam.solve, welded_beam.PUBLISHED),
    "spring": (spring.solve, spring.PUBLISHED),
    "speed reducer": (speed_reducer, 2994.471),
    "three-bar truss": (three_bar_truss, 263.8958),
    "pooling": (pooling, -400.0),
    "reactor network": (reactor_network, -0.388811),
    "process synthesis": (process_synthesis, 4.579582),
}
