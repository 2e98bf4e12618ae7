"""The searches on differences as `auto` runs them, through `minimize`."""

import os
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import odeint
from scipy.optimize import NonlinearConstraint

import islands
from examples import nist_fit
from islands.search.de.short import ShortEvolution
from tests.search.gradient.driving import box_of, drive, of_values

T = np.linspace(0, 5, 30)


def two_decays(b):
    return b[0] * np.exp(-b[1] * T) + b[2] * np.exp(-b[3] * T) - 2 * np.exp(-3 * T) - np.exp(-0.4 * T)


def hs71(x):
    return x[0] * x[3] * x[:3].sum() + x[2]


HS71 = {"constraints": [lambda x: 25 - x.prod(), NonlinearConstraint(lambda x: x @ x, 40, 40)]}
PROBLEMS = {
    "residuals": (two_decays, [(0, 20)] * 4, {"residuals": True}, 1e-16, 1000),
    "constraints": (hs71, [(1, 5)] * 4, HS71, 17.01402, 1000),
    "logarithms": (lambda b: two_decays(b) @ two_decays(b), [islands.Log(1e-4, 1e4)] * 4, {}, 1e-8, 6000),
    "many variables": (lambda x: np.sum(np.cumsum(x - 1) ** 2), [(-5, 5)] * 101, {}, 1.0, 20_000),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_each_kind_of_problem_is_solved_soon(name):
    fun, bounds, keywords, target, most = PROBLEMS[name]
    result = islands.minimize(fun, bounds, **keywords, target=target, max_evals=40_000, seed=1, workers=0)
    assert result.fun <= target and result.constraint_violation == 0 and result.nfev <= most


@pytest.mark.parametrize("name", ["residuals", "constraints"])
def test_a_worker_gets_the_same_bits(name):
    fun, bounds, keywords, *_ = PROBLEMS[name]
    a, b = (islands.minimize(fun, bounds, **keywords, max_evals=3500, seed=2, workers=n) for n in (0, 1))
    assert (a.x.tolist(), a.nfev, a.history) == (b.x.tolist(), b.nfev, b.history)


@pytest.mark.parametrize("name", ["residuals", "logarithms"])
def test_saving_between_any_batches_changes_no_point(name, tmp_path):
    fun, bounds, keywords, *_ = PROBLEMS[name]

    def points(resaving):
        settings = {"algorithm": islands.Algorithm("auto", surrogate=False), "max_evals": 10_000, "seed": 3}
        optimizer, asked = islands.Optimizer(bounds, **keywords, **settings), []
        for count in range(600):
            asked.append(optimizer.ask())
            optimizer.tell(asked[-1], fun(asked[-1]))
            if resaving and count % 37 == 0:
                optimizer.save(tmp_path / "saved")
                optimizer = islands.Optimizer.load(tmp_path / "saved")
        return asked

    assert np.array_equal(points(False), points(True))


def test_a_scout_descends_within_its_generations_and_can_be_saved():
    box, members = box_of([(-5, 5)] * 4), np.random.default_rng(1).uniform(-5, 5, (10, 4))
    runs = [
        drive(ShortEvolution(box, members, 30, 7), of_values(lambda x: x @ x), 1000, each) for each in (False, True)
    ]
    assert np.array_equal(runs[0][1], runs[1][1]) and len(runs[0][1]) == 310
    assert runs[0][0].low == min(x @ x for x in runs[0][1]) < 1


@pytest.mark.parametrize("name", ["Bennett5", "Hahn1", "Lanczos3", "MGH10", "Misra1a", "Nelson", "Thurber"])
def test_nists_certified_errors(name, nist_dir):
    problem = nist_fit.read(nist_dir / f"{name}.dat")
    settings = {"residuals": True, "target": problem.good_enough, "seed": 1, "workers": 0}
    result = islands.minimize(problem.residuals, problem.bounds, **settings)
    assert result.fun <= problem.good_enough
    assert result.stderr[problem.matching(result.x)] == pytest.approx(problem.certified_errors, rel=0.01)


def test_boehms_model_gives_the_published_likelihood():
    if not (folder := os.environ.get("ISLANDS_BOEHM_DIR")):
        pytest.skip("ISLANDS_BOEHM_DIR is not set")
    from examples import boehm

    data = boehm.read(Path(folder, "measurements.csv"))
    x = np.array([0.0269825, 1.00068e-5, 0.00617023, 0.0163679, 97749.4, 15766.5, 3.85261, 6.59148, 3.15271])
    assert boehm.negative_log_likelihood(x, data) == pytest.approx(boehm.PUBLISHED, abs=1e-3)
    for solve in boehm.solve, boehm.solve_as_residuals:
        result = solve(data, 138.23, x0=np.minimum(1.3 * x, 1e5), max_evals=10_000, seed=1, workers=0)
        assert boehm.negative_log_likelihood(result.x, data) <= 138.23 and result.nfev < 2000


@pytest.mark.parametrize("rates", [(0.027, 1e-5, 0.006, 0.016, 1e5, 15_000), (0.03, 1e4, 1, 0.02, 0.1, 10_000)])
def test_boehms_integrator_agrees_with_scipys(rates):
    from examples import boehm

    k_deg, k_exp_hetero, k_exp_homo, k_imp_hetero, k_imp_homo, k_phos = rates
    minutes, monomers_in = np.array([0, 2.5, 5, 10, 20, 40, 60, 100, 140, 180.0]), np.array([[2, 1, 0], [0, 1, 2]])

    def slopes(state, t):
        A, B = state[:2]
        formed = 1.25e-7 * k_phos * np.exp(-k_deg * t) * np.array([A * A, A * B, B * B])
        entering = state[2:5] * [k_imp_homo, k_imp_hetero, k_imp_homo]
        leaving = state[5:] * [k_exp_homo, k_exp_hetero, k_exp_homo]
        return [*monomers_in @ (leaving - formed), *(formed - entering), *(entering - leaving)]

    start = boehm.TOTAL * np.array([boehm.SHARE_OF_A, 1 - boehm.SHARE_OF_A, 0, 0, 0, 0, 0, 0])
    expected = odeint(slopes, start, minutes, rtol=1e-10, atol=1e-12, mxstep=50_000)[:, :5]
    assert boehm.concentrations(np.array(rates), minutes) == pytest.approx(expected, abs=1e-3)
