import io

import numpy as np
import pandas as pd
import pytest

import islands

BOUNDS = {"a": (-5, 5), "b": (-5, 5)}
HERE = {"max_evals": 60, "seed": 1, "workers": 0, "record": True}


def distance(x, centre):
    return float(((x - centre) ** 2).sum())


def solve(**keywords):
    return islands.minimize(**{"fun": distance, "bounds": BOUNDS, "args": (1.0,)} | HERE | keywords)


def test_the_record_accumulates_and_the_same_problem_needs_no_check():
    first = solve()
    second = solve(x0=first.evaluations)
    third = solve(x0=islands.Result.from_json(second.to_json()).evaluations, bounds={"b": (0, 5), "a": (-5, 5)})
    assert (len(third.evaluations), third.evaluations.earlier, third.nfev, third.nfev_redone) == (180, 120, 60, 0)
    assert np.array_equal(third.evaluations.x[:60], first.evaluations.x[:, ::-1])


def test_a_table_from_a_file_is_checked_once():
    table = pd.read_csv(io.StringIO(solve().evaluations.to_csv()))
    again = solve(x0=table)
    assert (again.nfev_redone, len(again.evaluations)) == (1, 120)


@pytest.mark.parametrize("place", ["here", "cluster", "client"])
def test_changed_data_drop_the_old_values(place, cluster):
    keywords = HERE | {"args": (2.0,), "x0": solve().evaluations, "workers": None}
    with (
        pytest.warns(UserWarning, match="differ from what the objective"),
        islands.Client(cluster.connection_file) as c,
    ):
        if place == "client":
            del keywords["workers"]
            result = c.submit(distance, BOUNDS, **keywords).result()
        else:
            result = solve(**keywords | ({"workers": 0} if place == "here" else {"cluster": cluster}))
    assert result.fun == distance(result.x, 2.0) < 0.01 and len(result.evaluations) == 60


def test_a_changed_file_that_the_objective_reads_is_noticed(tmp_path):
    path = tmp_path / "centre.txt"

    def from_file(x):
        return distance(x, float(path.read_text()))

    path.write_text("1")
    first = solve(fun=from_file, args=())
    path.write_text("2.5")
    with pytest.warns(UserWarning, match="differ"):
        second = solve(fun=from_file, args=(), x0=first.evaluations)
    assert second.fun == from_file(second.x)


def test_a_new_constraint_judges_the_old_points_here_and_drops_them_on_a_cluster(cluster):
    keywords = {"x0": solve().evaluations, "constraints": lambda x: x.sum() - 1}
    here = solve(**keywords)
    assert here.x.sum() <= 1 and (len(here.evaluations), here.nfev_redone) == (120, 0)
    assert np.array_equal(here.evaluations.violation, np.maximum(here.evaluations.x.sum(axis=1) - 1, 0))
    with pytest.warns(UserWarning, match="made without these constraints"):
        assert solve(**keywords, workers=None, cluster=cluster).x.sum() <= 1


def test_an_optimizer_drops_values_that_knew_no_constraints():
    optimizer = islands.Optimizer(BOUNDS, x0=solve().evaluations, max_evals=60, seed=1)
    with pytest.warns(UserWarning, match="without constraints"):
        while not optimizer.done:
            x = optimizer.ask()
            optimizer.tell(x, distance(x, 1.0), x.sum() - 1)
    assert optimizer.result().x == pytest.approx([0.5, 0.5], abs=0.05) and optimizer.result().x.sum() <= 1


def test_a_choice_that_has_gone_stays_in_the_record():
    def cost(p):
        return len(p["metal"]) + p["a"] ** 2

    def run(metals, **keywords):
        bounds = {"a": (-1, 1), "metal": islands.Choice(metals)}
        return solve(fun=cost, args=(), bounds=bounds, as_dict=True, **keywords)

    first = run(["tin", "iron", "copper"])
    second = run(["copper", "iron"], x0=first.evaluations)
    assert second.params["metal"] == "iron"
    assert list(second.evaluations.to_pandas().metal[:60]) == list(first.evaluations.to_pandas().metal)


def test_a_table_that_lacks_a_variable_or_holds_text_is_refused():
    table = solve().evaluations.to_pandas()
    with pytest.raises(ValueError, match="no column for the variable 'b'"):
        solve(x0=table.drop(columns="b"))
    with pytest.raises(ValueError, match="column 'fun'"):
        solve(x0=table.assign(fun="low"))


def test_evaluations_outside_the_bounds_cannot_be_checked_so_another_problems_are_dropped():
    earlier, elsewhere = solve().evaluations, {"a": (6, 9), "b": (6, 9)}
    assert len(solve(x0=earlier, bounds=elsewhere).evaluations) == 120
    with pytest.warns(UserWarning, match="none of x0's evaluations"):
        assert len(solve(x0=earlier, bounds=elsewhere, args=(2.0,)).evaluations) == 60
