import math

import numba
import numpy as np
import pytest

import islands
from islands.results import fit as notes
from islands.support.text import with_error

T = np.linspace(0, 4, 30)
NOISE = 0.05 * np.random.default_rng(4).normal(size=len(T))
LINE = 2 + 0.5 * T + NOISE


def fitted(fun, bounds, **settings):
    return islands.minimize(fun, bounds, **{"residuals": True, "max_evals": 400, "seed": 1, "workers": 0} | settings)


def line(b):
    return b[0] + b[1] * T - LINE


def textbook(columns, y):
    A = np.column_stack(columns)
    x, (squares,), *_ = np.linalg.lstsq(A, y, rcond=None)
    return x, np.linalg.inv(A.T @ A) * squares / (len(y) - len(x))


X, COVARIANCE = textbook([np.ones(len(T)), T], LINE)


@pytest.mark.parametrize("bounds", [[(-9, 9)] * 2, [islands.Log(1e-4, 1e4)] * 2])
def test_a_line_has_the_textbook_covariance_in_the_users_units(bounds):
    result = fitted(line, bounds)
    assert result.x == pytest.approx(X, rel=1e-5)
    assert result.covariance == pytest.approx(COVARIANCE, rel=1e-4)
    assert result.stderr == pytest.approx(np.sqrt(COVARIANCE.diagonal()), rel=1e-4)
    assert np.array_equal(result.residuals, line(result.x))
    fit = result.fit
    assert (fit.dof, fit.notes, fit.is_minimum) == (28, ["", ""], True)
    assert fit.reduced_chi_square == pytest.approx(result.fun / 28)
    assert fit.aic == pytest.approx(30 * math.log(result.fun / 30) + 4)
    assert fit.bic == pytest.approx(30 * math.log(result.fun / 30) + 2 * math.log(30))


def test_any_algorithm_gets_errors():
    result = fitted(line, [(-9, 9)] * 2, algorithm="jde", max_evals=3000)
    assert result.covariance == pytest.approx(COVARIANCE, rel=0.01) and result.nfev <= 3000


def test_a_variable_at_a_bound_is_named_and_held():
    result = fitted(line, {"a": (-9, 9), "b": (0.6, 9)})
    assert result.fit.notes == ["", notes.AT_LOWER_BOUND] and np.isnan(result.covariance[1]).all()
    assert result.stderr[0] ** 2 == pytest.approx(textbook([np.ones(len(T))], LINE - 0.6 * T)[1][0, 0], rel=1e-4)
    assert "at its lower bound" in repr(result)


def test_only_a_product_is_determined():
    result = fitted(lambda b: line([b[0], b[1] * b[2]]), [(-9, 9), (0.01, 9), (0.01, 9), (0, 1)])
    assert result.fit.notes == ["", *[notes.UNDETERMINED] * 3] and result.fit.dof == 28
    assert result.stderr[0] ** 2 == pytest.approx(COVARIANCE[0, 0], rel=1e-4)
    assert np.isnan(result.stderr[1:]).all()


def test_an_error_wider_than_the_bounds_is_no_error_bar():
    result = fitted(lambda b: np.append(line(b), 1e-4 * (b[2] - 0.5)), [(-9, 9), (-9, 9), (0, 1)])
    assert result.fit.notes == ["", "", notes.UNDETERMINED]


def test_discrete_and_fixed_variables_have_none():
    bounds = {"shape": islands.Choice(["flat", "line", "curve"]), "a": (-9, 9), "b": (-9, 9), "c": (1, 1)}

    def residuals(p):
        return p["a"] + p["b"] * p["c"] * T ** ["flat", "line", "curve"].index(p["shape"]) - LINE

    result = fitted(residuals, bounds, as_dict=True, max_evals=1500)
    assert result.fit.notes == [notes.DISCRETE, "", "", notes.FIXED]
    assert result.covariance[1:3, 1:3] == pytest.approx(COVARIANCE, rel=1e-4)


def test_errors_lie_along_an_active_constraint():
    result = fitted(line, [(-9, 9)] * 2, constraints=lambda b: b[0] + b[1] - 2.4)
    variance = textbook([T - 1], LINE - 2.4)[1][0, 0]
    assert result.covariance == pytest.approx(variance * np.array([[1, -1], [-1, 1]]), rel=1e-3)
    assert fitted(line, [(-9, 9)] * 2, constraints=lambda b: b[1] - 0.4).fit.notes == ["", notes.CONSTRAINED]


def test_as_many_variables_as_residuals():
    result = fitted(lambda b: [b[0] + b[1] - 3, b[0] - b[1] - 1], [(-9, 9)] * 2)
    assert result.fit.notes == [notes.NO_FREEDOM] * 2 and "0 degrees of freedom" in repr(result)


def test_a_run_that_stops_early_says_so():
    result = fitted(line, [(-9, 9)] * 2, algorithm="de", max_evals=60)
    assert not result.fit.is_minimum and "stopped short of a minimum" in repr(result)


def test_the_report_and_its_json():
    result = fitted(lambda b: b[0] + b[1] * (T + 9) - LINE, {"a": (-9, 9), "b": (-9, 9), "unused": (0, 1)})
    text = repr(result)
    assert (
        "{} +/- {}".format(*with_error(result.x[1], result.stderr[1])) in " ".join(text.split())
        and "30 residuals, 28 degrees of freedom" in text
    )
    assert "correlation of a and b: -0.99" in text
    again = islands.Result.from_json(result.to_json())
    assert repr(again) == text and np.array_equal(again.covariance, result.covariance, equal_nan=True)


DECAY_T = np.linspace(0, 10, 40)
DECAY = 5 * np.exp(-0.7 * DECAY_T) + 1 + np.random.default_rng(2).normal(0, 0.05, 40)


def decay_errors(result):
    fall = np.exp(-result.x[1] * DECAY_T)
    inverse = np.linalg.pinv(np.column_stack([fall, -result.x[0] * DECAY_T * fall, np.ones(40)]))
    return np.sqrt((inverse**2).sum(axis=1) * result.fun / 37)


def test_a_model_that_prints_two_decimals_has_the_exact_models_errors():
    def coarse(b):
        return np.round(b[0] * np.exp(-b[1] * DECAY_T) + b[2], 2) - DECAY

    result = fitted(coarse, [(0, 100), (0, 10), (-10, 10)], max_evals=2000)
    assert result.stderr == pytest.approx(decay_errors(result), rel=0.05)


def test_a_model_that_is_too_coarse_for_its_errors_says_so():
    def coarse(b):
        return np.round(b[0] * np.exp(-b[1] * DECAY_T) + b[2], 1) - DECAY

    result = fitted(coarse, [(0, 100), (0, 10), (-10, 10)], max_evals=2000)
    assert result.fit.is_blurred and "rounded, noisy" in repr(result)
    assert islands.Result.from_json(result.to_json()).fit.is_blurred


def test_a_narrow_peak_far_from_its_origin_between_bounds_that_stand_for_none():
    t = 1e6 + np.linspace(-1, 1, 30)
    y = np.exp(-(((t - 1e6) / 0.3) ** 2)) + NOISE

    def peak(b):
        return np.exp(-(((t - b[0]) / 0.3) ** 2)) - y

    narrow = fitted(peak, [(1e6 - 1, 1e6 + 1)])
    wide = fitted(peak, [(-1e20, 1e20)], x0=narrow.x)
    assert wide.stderr == pytest.approx(narrow.stderr, rel=1e-3) and wide.fit.is_minimum


@pytest.mark.parametrize("seed", range(8))
def test_a_step_that_would_leave_the_box_does_not_make_a_minimum(seed):
    bounds = np.array([(0, 100), (0, 10), (-10, 10)])
    result = fitted(lambda b: b[0] * np.exp(-b[1] * DECAY_T) + b[2] - DECAY, bounds, max_evals=30, seed=seed)
    assert not result.fit.is_minimum or result.fun < 0.2


def test_no_minimum_is_claimed_without_a_jacobian():
    result = fitted(line, [(-9, 9)] * 2, max_evals=8)
    assert result.fit.notes == [notes.UNMEASURED] * 2 and not result.fit.is_minimum


USED = np.arange(len(T)) % 3 > 0
GAPS = np.ma.masked_invalid(np.where(USED, LINE, np.nan))


@pytest.mark.parametrize(
    ("fun", "settings"),
    [
        (lambda b: line(b) * USED, {}),
        (lambda b: b[0] + b[1] * T - GAPS, {}),
        (lambda B: B[:, :1] + B[:, 1:] * T - GAPS, {"vectorized": True}),
    ],
    ids=["weights", "mask", "vectorized mask"],
)
def test_data_of_no_weight_are_no_measurements(fun, settings):
    result, without = fitted(fun, [(-9, 9)] * 2, **settings), fitted(lambda b: line(b)[USED], [(-9, 9)] * 2)
    assert result.covariance == pytest.approx(without.covariance, rel=1e-4)
    assert (result.fit.dof, result.fit.weightless) == (18, 10) and result.fit.bic == pytest.approx(without.fit.bic)


def test_a_mask_that_varies_never_rewards_a_point():
    def fun(b):
        return np.ma.sqrt(b[0] - T) - np.sqrt(5 - T)

    assert fitted(fun, [(0, 9)], x0=[8]).x == pytest.approx([5])
    with pytest.raises(islands.ObjectiveError, match=r"taken for a gap.*filled"):
        fitted(fun, [(0, 9)], x0=[1])


@pytest.mark.parametrize(
    ("fun", "settings"),
    [
        (lambda b: line(b)[::2] + 1j * line(b)[1::2], {}),
        (lambda b: [line(b)[:7], line(b)[7:]], {}),
        (lambda b: (line(b)[:6].reshape(2, 3), line(b)[6], list(line(b)[7:])), {}),
        (lambda B: (line(B.T[:, :, None])[:, :7], line(B.T[:, :, None])[:, 7:]), {"vectorized": True}),
        (lambda B: line(B.T[:, :, None])[:, ::2] + 1j * line(B.T[:, :, None])[:, 1::2], {"vectorized": True}),
    ],
    ids=["complex", "two sets", "three kinds", "vectorized sets", "vectorized complex"],
)
def test_data_sets_are_joined_and_a_complex_number_is_two(fun, settings):
    result = fitted(fun, [(-9, 9)] * 2, **settings)
    assert result.residuals == pytest.approx(line(result.x))
    assert result.covariance == pytest.approx(COVARIANCE, rel=1e-4)


@pytest.mark.parametrize("wrap", [lambda fun: fun, numba.njit], ids=["python", "njit"])
def test_a_datum_that_is_always_nan_is_named_at_once(wrap):
    y = np.where(np.arange(len(T)) == 17, np.nan, LINE)
    with pytest.raises(islands.ObjectiveError, match="residual 17 was NaN") as raised:
        fitted(wrap(lambda b: b[0] + b[1] * T - y), [(-9, 9)] * 2, max_evals=None)
    assert raised.value.result.nfev < 200


def test_a_model_that_fails_in_most_of_the_box_is_not_taken_for_a_bad_datum():
    with np.errstate(invalid="ignore"):
        result = fitted(lambda b: np.sqrt(b[0] - T) - np.sqrt(4.02 - T), [(0, 4.03)], max_evals=3000)
    assert result.x == pytest.approx([4.02])


@pytest.mark.parametrize("seed", range(6))
def test_of_equally_good_points_the_answer_is_the_one_that_the_fit_describes(seed):
    def residuals(x):
        return np.array([x[0] - 0.5, x[1] - 0.5, x[2] - 0.5, 1.0])

    settings = {"integrality": [True] * 3, "algorithm": "de", "n_islands": 4, "max_evals": 6000, "workers": 0}
    result = islands.minimize(residuals, [(-30, 30)] * 3, residuals=True, topology="none", seed=seed, **settings)
    assert result.fun == 1.75
    assert result.residuals.tolist() == residuals(result.x).tolist()
