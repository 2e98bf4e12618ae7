import numpy as np
import pandas as pd
import pytest

import islands

BOUNDS = {"a": (0, 1), "b": (0, 10)}


def planned(count=6, **keywords):
    optimizer = islands.Optimizer(BOUNDS, as_dict=True, max_evals=30, seed=1, **keywords)
    return optimizer, pd.DataFrame(optimizer.ask(count), index=[f"run{k}" for k in range(count)])


@pytest.mark.parametrize("index", [None, range(6)], ids=["text", "numbers"])
def test_rows_are_paired_by_label(index):
    optimizer, plan = planned()
    plan = plan if index is None else plan.set_axis(index)
    optimizer.tell(plan, (plan.a + plan.b).iloc[::-1], (plan.a - 0.5).iloc[[2, 0, 1, 5, 4, 3]])
    record = optimizer.result().evaluations
    assert np.array_equal(record.fun, record.x.sum(axis=1))
    assert np.array_equal(record.violation, np.maximum(record.x[:, 0] - 0.5, 0))


def test_rows_that_cannot_be_paired_are_refused():
    optimizer, plan = planned()
    with pytest.raises(ValueError, match="other row labels"):
        optimizer.tell(plan, plan.a.rename(str.upper))
    shuffled = plan.reset_index(drop=True).iloc[::-1]
    with pytest.raises(ValueError, match="unclear"):
        optimizer.tell(shuffled, pd.Series(shuffled.a.to_numpy()))
    assert optimizer.result().nfev == 0


def test_columns_keep_the_order_of_the_first_tell(tmp_path):
    optimizer, plan = planned(objectives=2)
    values = pd.DataFrame({"mass": plan.a, "cost": plan.b})
    optimizer.tell(plan[:3], values[:3])
    optimizer.save(tmp_path / "saved")
    optimizer = islands.Optimizer.load(tmp_path / "saved")
    optimizer.tell(plan[3:5], values[3:5][["cost", "mass"]])
    with pytest.raises(ValueError, match="earlier had"):
        optimizer.tell(plan[5:], values[5:].rename(columns={"cost": "price"}))
    optimizer.tell(plan.iloc[5], values.iloc[5][["cost", "mass"]])
    record = optimizer.result().evaluations
    assert len(record) == 6 and np.array_equal(record.fun, record.x)


def test_a_vectorized_objective_may_sort_its_table():
    def cost(columns):
        table = pd.DataFrame(columns).sort_values("a")
        return table.a + table.b

    keywords = {"as_dict": True, "vectorized": True, "algorithm": "de", "max_evals": 100, "workers": 0, "record": True}
    record = islands.minimize(cost, BOUNDS, **keywords).evaluations
    assert np.array_equal(record.fun, record.x.sum(axis=1))


def test_a_bound_that_rounds_outwards_is_the_bound():
    optimizer = islands.Optimizer([(0, 2 / 3)], max_evals=10)
    optimizer.tell([0.6666666667], 1.0)
    assert optimizer.result().x == [2 / 3]
    with pytest.raises(ValueError, match="outside its bounds"):
        optimizer.tell([0.667], 1.0)


def test_a_loop_that_moves_points_too_far_ends_with_an_error():
    optimizer = islands.Optimizer([(-5, 5)] * 2, max_evals=20, seed=1)
    with pytest.raises(islands.IslandsError, match="too far from any"):
        for _ in range(5000):
            X = optimizer.ask(4).round()
            optimizer.tell(X, (X**2).sum(axis=1))


def test_told_residuals_may_have_gaps_and_name_a_bad_datum():
    t = np.linspace(0, 1, 9)
    y = np.where(t == 0.5, np.nan, 2 * t + 0.1 * np.cos(40 * t))
    results = []
    for data in np.ma.masked_invalid(y), y:
        optimizer = islands.Optimizer([(0, 5)], residuals=True, max_evals=60, seed=1)
        while not optimizer.done:
            X = optimizer.ask(2)
            optimizer.tell(X, X * t - data)
        results.append(optimizer.result())
    assert results[0].success and results[0].fit.dof == 7
    assert not results[1].success and "residual 4 was NaN" in results[1].message


def test_a_front_of_one_member_can_be_asked_for_more():
    optimizer = islands.Optimizer([(0, 1)] * 2, objectives=2, algorithm="gde3", island_size=8, seed=1)
    X = optimizer.ask(9)
    optimizer.tell(X[8:], X[8:])
    assert len(optimizer.ask(20)) == 20


def test_long_residuals_leave_room_in_the_record():
    optimizer, t = islands.Optimizer([(0, 5)], residuals=True, max_evals=60, seed=1), np.linspace(0, 1, 200_000)
    while not optimizer.done:
        x = optimizer.ask()
        optimizer.tell(x, (x - 2) * t + 0.1)
    assert len(optimizer.result().evaluations) == optimizer.result().nfev
