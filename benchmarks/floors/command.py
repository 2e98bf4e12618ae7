"""The command line: check rows against their floors, or record the floors."""

import argparse
import fnmatch
import functools
import json
import os
import re
import sys
import traceback
from pathlib import Path

from benchmarks.floors import switches, verdicts
from benchmarks.floors.runner import RunError, Runner
from islands.support.checks import count, suggestion
from islands.support.files import write_whole

FLOORS = Path(__file__).with_name("floors.json")
_LINE = "{:<22} {:<14} {:>10} {:>12} {:>10} {:>4}  {}"
_LOSERS_SHOWN = 3


def main(rows, arguments=None):
    """Returns the exit status: 1 if any row failed."""
    parser = _parser()
    options = parser.parse_args(arguments)
    if options.list:
        _list(rows)
        return 0
    try:
        chosen, off = _chosen(rows, options.rows), _switches(options.off)
        if options.record and off and options.floors == FLOORS:
            raise ValueError("the project's floors are recorded with nothing off; give --floors another file")
        count("--jobs", options.jobs)
        count("--sets", options.sets, least=2)
        floors = _read(options.floors) if options.floors.exists() or not options.record else {}
        # The two series never meet, so no check runs on the seeds that made its floors.
        series = f"{'record' if options.record else 'check'} {options.seed}"
        runner = Runner(series, off, options.jobs, options.journal)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    if off:
        print(f"off: {', '.join(sorted(off))}\n")
    _print("row", "measure", "figure", "floor", "recorded", "sets", "verdict")
    outcomes = {}
    with runner:
        for row in chosen:
            outcomes[row.name] = _attend(row, floors, runner, options)
    print()
    for outcome in "recorded", "passed", "skipped", "failed":
        if names := [name for name, each in outcomes.items() if each == outcome]:
            print(f"{len(names)} {outcome}" + (f": {', '.join(names)}" if outcome in ("skipped", "failed") else ""))
    print(f"{runner.seconds / 60:.1f} minutes of processor time")
    return int("failed" in outcomes.values())


def _parser():
    parser = argparse.ArgumentParser("python -m benchmarks.floors", description="The default against its floors.")
    add = parser.add_argument
    add("rows", nargs="*", metavar="ROW", help="names, or patterns such as 'bbob*'; all if left out")
    add("--list", action="store_true", help="show the rows and the switches")
    add("--off", action="append", default=[], metavar="NAME[,NAME]", help="switch off these parts of auto")
    add("--seed", type=int, default=1, help="another number gives other seeds")
    add("--jobs", type=int, default=os.cpu_count() or 1, help="processes; one for each core if left out")
    add("--record", action="store_true", help="measure these rows anew, and replace their floors")
    add("--sets", type=int, default=verdicts.RECORDED_SETS, help="of seeds to record; more give closer floors")
    add("--floors", type=Path, default=FLOORS, metavar="FILE", help="the floors to check against, or to record")
    add("--journal", type=Path, metavar="FILE", help="keep each run's scores here, and reuse those of the same code")
    return parser


def _chosen(rows, patterns):
    names = [row.name for row in rows]
    for pattern in patterns:
        if not fnmatch.filter(names, pattern):
            raise ValueError(f"no row matches {pattern!r}; {suggestion(pattern, names)}")
    return [row for row in rows if any(fnmatch.fnmatch(row.name, pattern) for pattern in patterns or ["*"])]


def _switches(lists):
    names, known = [name.strip() for each in lists for name in each.split(",")], switches.SWITCHES | switches.GROUPS
    for name in names:
        if name not in known:
            raise ValueError(f"unknown switch {name!r}; {suggestion(name, known)}")
    with switches.switched_off(names):  # Switches that cannot be combined say so now.
        return switches.members(names)


def _list(rows):
    for title, entries in {
        "Rows": {row.name: row.work for row in rows},
        "Switches, and what each turns off": {name: what for name, (what, _) in switches.SWITCHES.items()},
        "Groups of switches": {name: ", ".join(members) for name, members in switches.GROUPS.items()},
    }.items():
        print(title, *(f"  {name:<22} {text}" for name, text in entries.items()), "", sep="\n")


def _attend(row, floors, runner, options):
    if row.needs and not os.environ.get(row.needs):
        _print(row.name, *[""] * 5, f"SKIPPED: set {row.needs} to the folder of its data")
        return "skipped"
    try:
        if options.record:
            return _record(row, floors, runner, options.sets, options.floors)
        return _check(row, floors.get(row.name), runner)
    except RunError as error:
        traceback.print_exception(error, file=sys.stderr)
        _print(row.name, *[""] * 5, f"FAILED: {error}")
        return "failed"


def _check(row, entry, runner):
    if not verdicts.is_recorded(row, entry):
        _print(row.name, *[""] * 5, "FAILED: it has no floor, or has changed since; use --record")
        return "failed"
    found = verdicts.judge(row, entry, functools.partial(runner.scores, row))
    for each in found:
        word = "ok, risen" if each.has_risen else "ok"
        if not each.holds:
            word = "FAILED" + f", most on {', '.join(each.losers[:_LOSERS_SHOWN])}" * (len(row.cases) > 1)
        _print_figure(row, each.measure, each.figure, each.floor, each.recorded, each.sets, word)
    return "passed" if all(each.holds for each in found) else "failed"


def _record(row, floors, runner, sets, path):
    """The column of recorded means shows the ones that are replaced."""
    old = floors[row.name]["figures"] if verdicts.is_recorded(row, floors.get(row.name)) else {}
    floors[row.name] = entry = verdicts.record(row, runner.scores(row, range(sets)))
    _write(path, floors)
    for measure in row.measures:
        new, before = entry["figures"][measure.name], old.get(measure.name, {}).get("mean")
        _print_figure(row, measure, new["mean"], new["floor"], before, entry["sets"], "recorded")
    return "recorded"


def _print_figure(row, measure, figure, floor, recorded, sets, word):
    figure, floor, recorded = ("" if x is None else f"{measure.shown(x):.4g}" for x in (figure, floor, recorded))
    _print(row.name, measure.name, figure, f"{'>=' if measure.sign > 0 else '<='} {floor}", recorded, sets, word)


def _print(*cells):
    print(_LINE.format(*cells), flush=True)


def _read(path):
    try:
        return json.loads(path.read_text(encoding="utf-8"))
    except ValueError as error:
        raise ValueError(f"{path} is not a file of floors: {error}") from None


def _write(path, floors):
    """Each list takes one line, so that a change to a floor is easy to see in a diff."""
    text = re.sub(r"\[\n[^\]]*\]", lambda match: json.dumps(json.loads(match[0])), json.dumps(floors, indent=1))
    write_whole(path, f"{text}\n".encode())
