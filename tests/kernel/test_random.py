"""The generator's statistics, as the algorithms use it. Seeds are fixed, so these cannot fail by chance."""

import numba
import numpy as np
import pytest
from scipy import stats

from islands import DE
from islands.kernel import random, state
from tests.stepping import generation, lone_island, look, make_islands, near_share, run_to

DRAWS = 200_000
LARGE = 2**24 - 3
SIGNIFICANCE = 1e-4


@pytest.fixture(scope="module")
def draws():
    @numba.njit
    def fill(runs, out):
        run = runs[0]
        for k in range(DRAWS):
            out[0, k], out[1, k] = random.uniform(run), random.below(run, LARGE)
            out[2, k], out[3, k] = random.normal(run, 0.5, 0.3), random.cauchy(run, 0.5, 0.1)

    out = np.empty((4, DRAWS))
    fill(np.zeros(1, state.RUN), out)
    return dict(zip(("uniform", "index", "normal", "cauchy"), out, strict=True))


@pytest.mark.parametrize(
    ("name", "law"),
    [
        ("uniform", stats.uniform()),
        ("index", stats.uniform(0, LARGE)),
        ("normal", stats.norm(0.5, 0.3)),
        ("cauchy", stats.cauchy(0.5, 0.1)),
    ],
)
def test_draws_follow_their_law_into_the_tails_and_are_uncorrelated(draws, name, law):
    quantiles = law.cdf(draws[name])
    assert stats.kstest(quantiles, "uniform").pvalue > SIGNIFICANCE
    assert near_share(np.array([np.sum(quantiles < 0.001), np.sum(quantiles > 0.999)]), DRAWS, 0.001)
    assert stats.pearsonr(quantiles[1:], quantiles[:-1]).pvalue > SIGNIFICANCE


def test_large_indices_are_uniform_in_their_low_bits_too(draws):
    assert stats.chisquare(np.bincount(draws["index"].astype(int) % 1024)).pvalue > SIGNIFICANCE


def test_python_draws_are_splitmix64():
    run = np.zeros(1, state.RUN)
    assert [random.python_word(run) for _ in range(2)] == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4]


@pytest.mark.parametrize(("size", "generations"), [(6, 1000), (61, 200), (70_001, 8)])
def test_donors_are_distinct_and_uniform(size, generations):
    island = lone_island("rand/2/bin", dim=1, island_size=size)
    plans = np.concatenate([generation(island).plans for _ in range(generations)])
    chosen = np.column_stack([plans["target"], plans["base"], plans["plus"][:, :2], plans["minus"][:, :2]])
    assert np.diff(np.sort(chosen), axis=1).all() and chosen.min() == 0 and chosen.max() == size - 1
    for offsets in (chosen[:, 1:].T - chosen[:, 0]) % size:
        assert stats.chisquare(np.bincount(offsets, minlength=size)[1:]).pvalue > SIGNIFICANCE


def changed_coordinates(crossover, CR, dim):
    step = generation(lone_island(DE(f"rand/1/{crossover}", CR=CR), dim=dim, island_size=20_000))
    return step.trials != step.before.x


@pytest.mark.parametrize("dim", [1, 5, 30])
@pytest.mark.parametrize("CR", [0, 0.003, 0.3, 0.9, 1])
def test_binomial_crossover_takes_one_coordinate_and_each_other_with_probability_CR(CR, dim):
    changed = changed_coordinates("bin", CR, dim)
    assert near_share(changed.sum(axis=0), len(changed), CR + (1 - CR) / dim)
    at_most = np.bincount(changed.sum(axis=1), minlength=dim + 1).cumsum() / len(changed)
    assert at_most[0] == 0
    assert np.abs(at_most[1:] - stats.binom(dim - 1, CR).cdf(np.arange(dim))).max() < 0.015


@pytest.mark.parametrize("dim", [1, 5, 30])
@pytest.mark.parametrize("CR", [0, 0.5, 0.95, 1])
def test_exponential_crossover_takes_one_cyclic_stretch_of_geometric_length(CR, dim):
    changed = changed_coordinates("exp", CR, dim)
    lengths, starts = changed.sum(axis=1), changed & ~np.roll(changed, 1, axis=1)
    assert np.array_equal(starts.sum(axis=1), lengths < dim)
    assert near_share(starts.sum(axis=0), starts.sum(), 1 / dim)
    longer = np.array([np.sum(lengths > k) for k in range(dim)])
    assert np.abs(longer / len(lengths) - float(CR) ** np.arange(dim)).max() < 0.015


def test_islands_and_neighbouring_seeds_have_independent_streams():
    starts, donors = [], []
    for seed in range(4):
        for island in make_islands(algorithm="de", n_islands=8, island_size=2000, dim=1, seed=seed)[0]:
            run_to(island, 2000)
            starts.append(look(island).x[:, 0])
            donors.append(generation(island).plans["base"])
    for series in starts, donors:
        scores = np.corrcoef(series)[np.triu_indices(len(series), 1)] * np.sqrt(2000)
        assert np.abs(scores).max() < 5 and stats.kstest(scores, "norm").pvalue > SIGNIFICANCE
