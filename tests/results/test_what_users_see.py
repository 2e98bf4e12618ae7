"""What a run prints, writes and explains, from end to end."""

import csv
import inspect
import io

import pytest

import islands

RUN = {"max_evals": 300, "seed": 1, "workers": 0}


def test_the_best_point_and_a_bound_are_shown_by_name(capfd):
    seen, bounds = [], {"width": (2, 9), "n": (1, 5)}
    result = islands.minimize(
        lambda x: x[0] + (x[1] - 3) ** 2, bounds, integrality=["n"], progress=True, callback=seen.append, **RUN
    )
    assert capfd.readouterr().err.endswith("at width = 2, n = 3\n")
    assert list(map(type, seen[0].params.values())) == [float, int]
    assert "bounds: width is at its lower bound\n" in str(result)


def test_a_front_names_a_variable_that_is_at_its_bound_throughout():
    bounds = {"share": (0, 1), "n": (1, 3)}
    front = islands.minimize(lambda x: [x[0] - x[1], -x[0] - x[1]], bounds, integrality=["n"], objectives=2, **RUN)
    assert "bounds: n is at its upper bound\n" in str(front)


@pytest.mark.parametrize("objectives", [1, 2])
def test_a_carriage_return_stays_in_its_cell(objectives):
    bounds = {"metal": islands.Choice(["steel\r", "tin\r=1+1"]), "width": (0, 1)}
    found = islands.minimize(lambda x: [x[1], -x[1]][:objectives], bounds, objectives=objectives, record=True, **RUN)
    table = found if objectives > 1 else found.evaluations
    _, *rows = csv.reader(io.StringIO(table.to_csv(), newline=""))
    assert len(rows) == len(table) and {row[0] for row in rows} <= {"steel\r", "tin\r=1+1"}


def test_a_continued_run_is_drawn_after_the_one_before(tmp_path):
    keywords = RUN | {"max_evals": 20, "record": True}
    first = islands.minimize(sum, [(1, 2)] * 3, **keywords)
    more = islands.minimize(sum, [(1, 2)] * 3, x0=first.evaluations, **keywords)
    curve, start = more.plot(tmp_path / "run.png").axes[0].lines[:2]
    assert (curve.get_xdata()[-1], start.get_xdata()[0]) == (40, 20.5)


@pytest.mark.parametrize("name", islands.__all__)
def test_help_needs_no_file_that_the_wheel_lacks(name):
    public = getattr(islands, name)
    members = [each for key, each in inspect.getmembers(public, inspect.isfunction) if key[0] != "_"]
    assert public.__doc__ and not any(".md" in (each.__doc__ or "") for each in (public, *members))
