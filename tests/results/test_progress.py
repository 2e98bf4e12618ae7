"""The progress display."""

import dataclasses
import io
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import islands
from islands.cli import listing
from islands.results.progress import Pace, ProgressDisplay, headline, panel
from islands.results.status import FrontSummary, IslandStatus, JobStatus
from islands.support.text import duration


def status(nfev=2500, elapsed=10.0, n=2, **changes):
    each = [IslandStatus(float(n - k), nfev // n, 7, 3, 3, 2, "node-1") for k in range(n)]
    usual = JobStatus(
        "j", "[red]<größe>", "running", np.zeros(1), 1.0, 0, nfev, 7, elapsed, nfev / 1e4, 10**4, each, ""
    )
    return dataclasses.replace(usual, **changes)


def test_the_forecast_leaves_out_a_slow_start():
    pace = Pace()
    pace.add(status(100, elapsed=30))
    assert pace.seconds_left is None
    pace.add(now := status(2500, elapsed=32))
    assert headline(now, pace) == (
        "25% of the budget in 32 s, up to 6.2 s left",
        "best 1, 2,500 of 10,000 evaluations, 1,200/s",
    )


def test_the_speed_follows_a_change():
    pace = Pace()
    for second in range(1, 100):
        pace.add(status(100 * min(second, 50) + max(second - 50, 0), elapsed=second))
    assert pace.per_second == 1


def test_many_islands_show_the_best_and_a_line_for_the_rest():
    lines = panel(status(n=256), Pace(), rows=3)
    assert [line.split()[:2] for line in lines[-4:-1]] == [["253", "3"], ["254", "2"], ["255", "1"]]
    assert lines[-1] == "and 253 more islands, from 4 to 256"


def test_the_best_point_is_shown():
    assert "at x = [0, 0.333333, 0.666667, 1, 1.33333, 1.66667, and 3 more]" in panel(
        status(x=np.arange(9) / 3), Pace()
    )
    named = status(x=np.array([1 / 3, 4, 1]), params={"width": 1 / 3, "n": 4, "mesh": "fine\n"})
    assert "at width = 0.333333, n = 4, mesh = fine\\n" in panel(named, Pace())
    assert "at width = 0.333333, n = 4" in listing.as_text(named)
    assert not any(line.startswith("at ") for line in panel(status(x=None), Pace()))


def test_what_holds_a_job_up_is_said():
    assert "waiting for a worker" in headline(status(0, state="queued", x=None), Pace())[0]
    assert "best 1 (infeasible)" in headline(status(constraint_violation=2.0), Pace())[1]
    assert "disk full" in panel(status(message="disk full"), Pace())


@pytest.mark.parametrize(
    ("seconds", "text"), [(0.04, "0.0 s"), (9.96, "10 s"), (59.9, "1 min 0 s"), (3725, "1 h 2 min"), (9e5, "10 days")]
)
def test_durations(seconds, text):
    assert duration(seconds) == text


def test_minimize_is_quiet_unless_asked_and_then_writes_plain_lines_to_a_log(capfd):
    islands.minimize(sum, [(0, 1)], max_evals=500, workers=0)
    assert capfd.readouterr() == ("", "")
    islands.minimize(sum, [(0, 1)], max_evals=500, workers=0, progress=True)
    out, err = capfd.readouterr()
    assert (out, "\x1b" in err) == ("", False)
    assert err.splitlines()[-1].startswith("100% of the budget")


@pytest.mark.parametrize(("encoding", "label", "bar"), [("utf-8", "größe", "█░"), ("ascii", "gr\\xf6\\xdfe", "#-")])
def test_a_terminal_gets_the_panel_in_its_encoding_and_its_cursor_back(monkeypatch, encoding, label, bar):
    class Terminal(io.TextIOWrapper):
        def isatty(self):
            return True

    terminal = Terminal(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", terminal)
    with ProgressDisplay() as display:
        display.update(status(state="done"))
    shown = terminal.buffer.getvalue().decode(encoding)
    assert f"[red]<{label}>" in shown
    assert bar in shown
    assert shown.rindex("\x1b[?25h") > shown.rindex("\x1b[?25l")


def test_a_notebook_gets_one_output_that_is_updated(monkeypatch):
    first, later = [], []

    def show(forms, **options):
        first.append(forms)
        return SimpleNamespace(update=lambda forms, **options: later.append(forms))

    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=1)))
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=show))
    with ProgressDisplay() as display:
        display.update(status(2500, state="done"))
        display.update(status(5000, state="done"))
    assert (len(first), len(later)) == (1, 1)
    assert "&lt;größe&gt;" in first[0]["text/html"]
    assert "50% of the budget" in later[0]["text/plain"]


def test_the_best_islands_are_the_greatest_under_maximize():
    lines = panel(status(n=9, maximize=True), Pace(), rows=2)
    assert [line.split()[:2] for line in lines[-3:-1]] == [["0", "9"], ["1", "8"]]
    assert lines[-1] == "and 7 more islands, from 7 to 1"


def test_a_front_takes_the_place_of_the_best_value():
    lines = panel(status(front=FrontSummary(1000, 0.875, [1.1, 1.2])), Pace())
    assert lines[2].startswith("front of 1,000, hypervolume 0.875 to (1.1, 1.2), 2,500 of")
    assert "best" not in "".join(lines)
    assert headline(status(front=FrontSummary(0, 0.0, [])), Pace())[1].startswith("no feasible point")


def test_after_ctrl_c_the_last_frame_is_current_and_promises_nothing(capsys):
    with pytest.raises(KeyboardInterrupt), ProgressDisplay() as display:
        display.update(status(100, elapsed=1))
        display.update(status(2500, elapsed=2))
        raise KeyboardInterrupt
    last = capsys.readouterr().err.splitlines()[-1]
    assert last.startswith("25% of the budget in 2.0 s, interrupted; best 1, 2,500 of") and "left" not in last
