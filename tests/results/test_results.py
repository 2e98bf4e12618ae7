"""A result as text, as JSON and as a picture."""

import dataclasses
import json
import math
import re
import subprocess
import sys

import numpy as np
import pytest

import islands
from islands import Result
from islands.results.base import HistoryPoint, IslandResult
from islands.results.status import JobStatus


@pytest.fixture(scope="module")
def result():
    return islands.minimize(
        lambda x: float(x @ x),
        {"größe": (-1, 1), "[b]$x$\x1b[2J": (-1, 1)},
        algorithm=["de", "jade", "de"],
        migration=islands.Migration(every=5),
        max_evals=3000,
        seed=2**64 - 1,
        workers=0,
    )


def with_curves(result, values, n=2):
    history = [HistoryPoint(10 * (k + 1), value, k) for k, value in enumerate(values)]
    island = IslandResult(min(values, default=math.inf), 100, 10, 5, 5, len(values), history)
    traffic = [(k, (k + 1) % n, 5) for k in range(n)]
    return dataclasses.replace(
        result, history=history, islands=[island] * n, traffic=traffic, settings={"topology": "ring"}
    )


def test_it_prints_names_and_exact_values(result):
    text = str(result)
    assert text == repr(result)
    assert [line.split()[-2:] for line in text.splitlines()[3:5]] == [
        ["größe", repr(float(result.x[0]))],
        ["[b]$x$\\x1b[2J", repr(float(result.x[1]))],
    ]
    assert f"fun: {result.fun!r}" in text
    assert "violation" not in text
    assert "violation: 0.5" in str(dataclasses.replace(result, constraint_violation=0.5))


@pytest.mark.parametrize("names", [None, [f"v{j}" for j in range(1000)]])
def test_a_long_point_is_cut(result, names):
    text = str(dataclasses.replace(result, x=np.arange(1000) / 7, names=names))
    assert "and 980 more" in " ".join(text.split())
    assert len(text.splitlines()) < 30
    assert max(map(len, text.splitlines())) < 80


@pytest.mark.parametrize(
    ("x", "bounds", "kind", "said"),
    [
        (2.0, (2, 1e20), "real", "is at its lower bound"),
        (5 - 1e-9, (-1e20, 5), "real", "is at its upper bound"),
        (1e-9, (1e-9, 1), "log", "is at its lower bound"),
        (3e-21, (0, 1), "real", "is at its lower bound, to within 3e-21"),
        (9, (1, 9), "integer", "is at its upper bound"),
        (2.5, (2, 1e20), "real", None),
        (1e-9, (0, 1e20), "real", None),
        (3e-21, (0, 1e-20), "real", None),
        (1e9 + 0.5, (1e9, 1e9 + 1), "real", None),
        (2, (2, 2), "real", None),
        (1, (0, 1), "integer", None),
        (0, (0, 5), "choice", None),
        (math.nan, (0, 1), "real", None),
    ],
)
def test_a_variable_at_its_bound_is_flagged(result, x, bounds, kind, said):
    changed = dataclasses.replace(result, x=np.array([x, 0.5]), bounds=[bounds, (0, 1)], kinds=[kind, "real"])
    notes = [line.strip() for line in str(Result.from_json(changed.to_json())).splitlines() if "bound" in line]
    assert notes == [f"bounds: größe {said}"] * bool(said)


def test_many_variables_at_a_bound_take_one_line(result):
    changed = dataclasses.replace(result, x=np.ones(9), bounds=[(0, 1)] * 9, kinds=None, names=None, params=None)
    assert "x[0], x[1], x[2], x[3], x[4] and 4 more are at their upper bounds" in str(changed)


def test_a_noisy_value_has_the_digits_that_its_error_warrants(result):
    assert "fun: 5.956 ± 0.094 (standard error)" in str(dataclasses.replace(result, fun=5.9556522, fun_stderr=0.0936))


def test_print_and_plot_count_migrants_alike(result, tmp_path):
    adopted, sent = (sum(getattr(each, name) for each in result.islands) for name in ("adopted", "sent"))
    phrase = f"{adopted} migrants adopted of {sent} sent"
    assert phrase in str(result) and phrase in result.plot(tmp_path / "run.png").axes[1].get_title()


@pytest.mark.parametrize("kind", [Result, JobStatus])
def test_help_explains_every_field(kind):
    explained = " ".join(re.findall(r"^ *(\w+(?:, \w+)*): ", kind.__doc__, re.MULTILINE)).replace(",", "").split()
    assert sorted(explained) == sorted(each.name for each in dataclasses.fields(kind))


def test_json_loses_nothing(result, tmp_path):
    odd = dataclasses.replace(
        with_curves(result, [math.inf, 5e-324, -math.inf]), x=np.array([math.nan, -0.0]), fun=-math.inf
    )
    for each in result, odd:
        each.save(tmp_path / "result.json")
        json.loads((tmp_path / "result.json").read_text(), parse_constant=pytest.fail)
        loaded = Result.load(tmp_path / "result.json")
        assert loaded.x.tobytes() == each.x.tobytes()
        assert {**vars(loaded), "x": None} == {**vars(each), "x": None}
        assert loaded == each
    assert [path.name for path in tmp_path.iterdir()] == ["result.json"]


def test_saved_settings_repeat_the_run(result):
    settings = Result.from_json(result.to_json()).settings
    assert islands.minimize(lambda x: float(x @ x), [(-1, 1)] * 2, workers=0, **settings).islands == result.islands


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_json_redirected_by_a_windows_shell_loads(result, encoding):
    assert Result.from_json(result.to_json().encode(encoding)) == result


def test_added_fields_are_passed_over_and_a_newer_format_is_refused(result):
    fields = json.loads(result.to_json())
    assert Result.from_json(json.dumps(fields | {"novelty": 1})) == result
    with pytest.raises(islands.IslandsError, match="format 2, newer than 1"):
        Result.from_json(json.dumps(fields | {"format": 2}))


@pytest.mark.parametrize("text", ["", "[]", "{}", '{"format": 1}', '{"format": 1, "x": [1'])
def test_other_files_are_refused_by_name(tmp_path, text):
    (tmp_path / "other.json").write_text(text)
    with pytest.raises(islands.IslandsError, match=r"other\.json: not a saved islands result"):
        Result.load(tmp_path / "other.json")


@pytest.mark.parametrize("damage", [{"settings": []}, {"nfev": "9"}, {"names": [1]}, {"x": [[1.0]]}, {"params": 3}])
def test_a_field_of_the_wrong_kind_is_refused(result, damage):
    with pytest.raises(islands.IslandsError, match="not a saved islands result"):
        Result.from_json(json.dumps(json.loads(result.to_json()) | damage))


def test_printing_sends_no_escape_to_the_terminal(result):
    assert "\x1b" not in str(dataclasses.replace(result, message="\x1b[2J"))


def test_saving_goes_through_a_link(result, tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "real")
    result.save(tmp_path / "link")
    assert Result.load(tmp_path / "real") == result


def test_the_picture_has_each_curve_its_migrations_and_the_traffic(result, tmp_path):
    convergence, graph = result.plot(tmp_path / "run.png").axes
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")
    for island, line, marks in zip(result.islands, convergence.lines, convergence.collections, strict=True):
        assert line.get_xydata().tolist() == [[point.nfev, point.fun] for point in island.history]
        assert len(marks.get_offsets()) == island.adopted > 0
    assert [text.get_text() for text in convergence.get_legend().texts][1] == "1: jade"
    assert [text.get_text() for text in graph.texts] == ["0", "1", "2", *(str(edge[2]) for edge in result.traffic)]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("values", "n", "scale", "drawn"),
    [
        ([100, 1, 1e-9], 1, "log", 3),
        ([5, 1e-3, 0], 256, "log", 3),
        ([-1, -2, -3], 32, "linear", 3),
        ([1e9, -43, -44, -44.3], 2, "symlog", 4),
        ([math.inf, 3, 2, -math.inf], 2, "linear", 2),
        ([1.7e308, 5e-324, 0], 2, "log", 3),
        ([1.7e308, 0, -1.7e308], 2, "linear", 3),
        ([0, 0], 2, "linear", 2),
        ([math.inf], 2, "linear", 0),
        ([], 40, "linear", 0),
    ],
)
def test_awkward_curves_stay_in_view(result, tmp_path, values, n, scale, drawn):
    figure = with_curves(result, values, n).plot(tmp_path / "run.svg")
    axes = figure.axes[0]
    low, high = axes.get_ylim()
    curve = axes.lines[-1].get_ydata() if axes.lines else []
    assert (axes.get_yscale(), sum(low <= y <= high for y in curve)) == (scale, drawn)
    assert (len(figure.axes) == 1) == (n == 1)


def test_without_matplotlib_the_error_says_what_to_install(result, tmp_path):
    result.save(tmp_path / "run.json")
    code = "import sys; sys.modules['matplotlib'] = None; from islands.cli import main; main()"
    done = subprocess.run([sys.executable, "-c", code, "plot", tmp_path / "run.json"], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (1, "islands: plots need matplotlib: pip install matplotlib\n")
