import json
from functools import partial

import numpy as np
import pytest

from benchmarks.floors import command, verdicts
from benchmarks.floors.verdicts import FIRST_SETS, MOST_SETS, RECORDED_SETS, Measure, Row

GAIN, LOSS = Measure("gain", 1, mishap=0.1), Measure("loss", -1, mishap=0.1)


def row_of(measure, cases, repeats=1):
    return Row("row", "work", (measure,), dict.fromkeys(map(str, range(cases))), repeats)


def failures(row, draw, shift, trials):
    """How often a check fails against floors of its own. `draw` gives scores of a shape."""
    failed = 0
    for _ in range(trials):
        entry = verdicts.record(row, draw((RECORDED_SETS * row.repeats, len(row.cases), 1)))
        [verdict] = verdicts.judge(row, entry, lambda sets: draw((len(sets) * row.repeats, len(row.cases), 1)) + shift)
        failed += not verdict.holds
    return failed


@pytest.mark.parametrize("luck", ["normal", "one wild case", "rare misses"])
def test_luck_alone_seldom_fails_a_row(luck):
    rng = np.random.default_rng(1)
    measure, draw = {
        "normal": (GAIN, rng.standard_normal),
        "one wild case": (LOSS, lambda shape: rng.standard_normal(shape) * np.r_[1, [0.01] * 19][:, None]),
        "rare misses": (Measure("solved", 1, mishap=1), lambda shape: 1.0 * (rng.random(shape) > 0.02)),
    }[luck]
    assert failures(row_of(measure, 20), draw, 0, trials=400) <= 2


@pytest.mark.parametrize("measure", [GAIN, LOSS])
@pytest.mark.parametrize(("cases", "repeats"), [(24, 1), (1, 24)])
def test_a_fall_of_a_run_s_deviation_fails_and_a_rise_does_not(measure, cases, repeats):
    draw = np.random.default_rng(2).standard_normal
    assert failures(row_of(measure, cases, repeats), draw, -measure.sign, trials=20) == 20
    assert failures(row_of(measure, cases, repeats), draw, measure.sign, trials=20) == 0


@pytest.mark.parametrize(
    ("first", "later", "holds", "sets"),
    [(1, 0, True, FIRST_SETS), (0.8, 1, True, MOST_SETS), (0.8, 0.8, False, MOST_SETS)],
)
def test_a_row_past_its_floor_gets_more_sets_and_is_judged_on_them_all(first, later, holds, sets):
    row = row_of(GAIN, 1)
    entry = verdicts.record(row, np.ones((RECORDED_SETS, 1, 1)))
    [verdict] = verdicts.judge(
        row, entry, lambda numbers: np.array([[[first if k < FIRST_SETS else later]] for k in numbers])
    )
    assert (verdict.holds, verdict.sets) == (holds, sets)


def test_the_recorded_floors_are_behind_their_means_and_few_enough_for_their_false_alarms():
    floors = json.loads(command.FLOORS.read_text(encoding="utf-8"))
    figures = [figure for entry in floors.values() for figure in entry["figures"].values()]
    assert all(figure["floor"] != figure["mean"] for figure in figures)
    assert 0 < len(figures) * verdicts.FALSE_ALARM < 0.05


def score(level, seeds, seed):
    seeds.append(seed)
    return level + np.random.default_rng(seed).normal(0, 0.01)


class Rig:
    def __init__(self, path, capsys):
        self.path, self.capsys, self.seeds = path, capsys, []

    def run(self, *arguments, level=1.0, work="work"):
        """The exit status and the output, for a steady row, and one whose second case scores `level`."""
        steady, other = partial(score, 1.0, self.seeds), partial(score, level, self.seeds)
        rows = [
            Row("steady", "work", (GAIN,), {"a": steady}, repeats=2),
            Row("other", work, (GAIN,), {"a": steady, "b": other}),
            Row("data", "work", (GAIN,), {"a": steady}, needs="ISLANDS_NO_SUCH_DIR"),
        ]
        self.seeds.clear()
        status = command.main(rows, ["--jobs", "1", "--floors", str(self.path), *arguments])
        return status, self.capsys.readouterr().out


@pytest.fixture
def rig(tmp_path, capsys):
    rig = Rig(tmp_path / "floors.json", capsys)
    assert rig.run("--record")[0] == 0
    return rig


def test_a_check_passes_on_seeds_of_its_own_and_says_what_it_skipped(rig):
    seeds = list(rig.seeds)
    for seed in "1", "2":
        status, output = rig.run("--seed", seed)
        assert status == 0 and "2 passed" in output and "SKIPPED: set ISLANDS_NO_SUCH_DIR" in output
        seeds += rig.seeds
    assert len(set(seeds)) == len(seeds) == 4 * (RECORDED_SETS + 2 * FIRST_SETS)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"level": 0.5}, "most on b"),
        ({"level": np.nan}, "the scores are [nan]"),
        ({"level": None}, "TypeError"),
        ({"work": "more"}, "use --record"),
    ],
)
def test_a_row_that_falls_breaks_or_has_changed_fails_the_run(rig, change, reason):
    status, output = rig.run(**change)
    assert status == 1 and reason in output and "1 failed: other" in output and "1 passed" in output
    assert rig.run("st*", **change)[0] == 0


def test_recording_a_row_raises_its_floor_and_keeps_the_others(rig):
    assert "risen" in rig.run(level=2.0)[1]
    rig.run("--record", "other", level=2.0)
    assert rig.run(level=2.0)[0] == 0
    assert "1 failed: other" in rig.run()[1]


def test_a_journal_spares_only_the_runs_made_with_the_same_switches(rig, tmp_path):
    journal = tmp_path / "journal"
    first = rig.run("--journal", str(journal))[1]
    journal.write_text(journal.read_text()[:-5])
    assert rig.run("--journal", str(journal))[1] == first and len(rig.seeds) == 1
    rig.run("--journal", str(journal), "--off", "sweep")
    assert len(rig.seeds) == 4 * FIRST_SETS


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        (["stedy"], "did you mean 'steady'"),
        (["--off", "sweep,legde"], "did you mean 'ledge'"),
        (["--off", "cmaes,sweep,random-starts,kick-starts,member-starts"], "no kind of start"),
        (["--record", "--off", "sweep", "--floors", str(command.FLOORS)], "with nothing off"),
        (["--record", "--sets", "1"], "--sets"),
        (["--floors", __file__], "not a file of floors"),
    ],
)
def test_bad_arguments_are_refused_before_any_run(rig, arguments, reason):
    with pytest.raises(SystemExit):
        rig.run(*arguments)
    assert reason in rig.capsys.readouterr().err and not rig.seeds
