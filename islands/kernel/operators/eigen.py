"""The basis for eigenvector crossover (Guo and Yang 2015), with the box scaled to a unit cube.

`State.basis` holds D orthonormal rows, then the D rows of the population's smoothed covariance.
The covariance drifts slowly, so one step of orthogonal iteration per update keeps the basis on it.
"""

import math

import numpy as np

from islands.kernel.compiling.jit import kernel, routine
from islands.kernel.linear import blend, dot
from islands.kernel.random import uniform
from islands.kernel.state import BINOMIAL, BINOMIAL_OR_ONE, EIGENVECTOR, PER_WIDTH, Array, State

# An update costs about D³, and waits for this many evaluations per variable.
_EVALS_PER_VARIABLE = 4
# Added to a covariance of unit trace, so that a singular one still has a full basis.
_RIDGE = 1e-13


def rows(dim: int) -> int:
    return 2 * dim


def reset(s: State) -> None:
    s.basis[:] = 0.0
    np.fill_diagonal(s.basis[: len(s.best)], 1.0)


@kernel
def rotate(s: State, first: int, last: int) -> int:
    """Turn a share of the binomial crossovers just planned into eigenvector ones."""
    run = s.run[0]
    if first == 0 and run.nfev >= run.basis_due:
        learn(s, run.size + run.guests, False)
    for plan in s.plans[: run.planned]:
        if (plan.crossover == BINOMIAL or plan.crossover == BINOMIAL_OR_ONE) and uniform(run) < s.rules[0].eigen:
            plan.crossover = EIGENVECTOR
    return 0


@routine
def learn(s: State, count: int, ranked: bool) -> None:
    """Update the basis from the first `count` members; if `ranked`, the first in `order`."""
    dim, mean, offset = s.rules[0].dim, s.scratch[0], s.scratch[1]
    s.run[0].basis_due = s.run[0].nfev + _EVALS_PER_VARIABLE * dim
    for k in range(count):
        member = s.members[s.order[k] if ranked else k]
        for j in range(len(mean)):
            mean[j] = member[j] if k == 0 else mean[j] + (member[j] - mean[j]) * (1.0 / (k + 1))
    # The first pass finds the trace: each sample counts alike, however far the population has shrunk.
    rate, trace = count / (count + 2.0 * dim), 0.0
    for visit in range(2 * count):
        k = visit - count * (visit >= count)
        member = s.members[s.order[k] if ranked else k]
        for j in range(len(mean)):
            offset[j] = (member[j] - mean[j]) * s.box[PER_WIDTH, j]
        if visit < count:
            trace += dot(offset, offset)
        elif trace > 1e-290:
            for j in range(dim):
                blend(1.0 - rate * (k == 0), s.basis[dim + j], rate * offset[j] / trace, offset)
    iterate(s.basis, dim, offset)


@routine
def iterate(basis: Array, dim: int, work: Array) -> None:
    """One step of orthogonal iteration (Golub and Van Loan, section 8.2.4)."""
    for k in range(dim):
        blend(0.0, work, _RIDGE, basis[k])
        for j in range(dim):
            blend(1.0, work, basis[k, j], basis[dim + j])
        # Gram-Schmidt twice over, since once loses orthogonality on an ill-conditioned covariance.
        for visit in range(2 * k):
            earlier = basis[visit - k * (visit >= k)]
            blend(1.0, work, -dot(work, earlier), earlier)
        length = math.sqrt(dot(work, work))
        if length > 0.0:
            blend(0.0, basis[k], 1.0 / length, work)
