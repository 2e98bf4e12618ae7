"""Every kind of work that has a floor. A row's problems are fixed; only the seeds change from set to set."""

import dataclasses
import itertools
from functools import partial

from benchmarks.floors import runs
from benchmarks.floors.problems import designs, fits, tuning
from benchmarks.floors.verdicts import Measure, Row
from benchmarks.quality import constraints, fronts, large, noise
from examples import boehm, nist_fit

TARGETS, EARLY = Measure("targets", 1, mishap=0.8), Measure("early", 1, mishap=0.3)
SOLVED, EVALUATIONS = Measure("solved", 1, mishap=1), Measure("evaluations", -1, mishap=1, is_logarithm=True)
ERROR = Measure("error", -1, mishap=0.5, is_logarithm=True)
LOSS = Measure("loss", -1, mishap=0.5, is_logarithm=True)
COST = Measure("cost", -1, mishap=0.02, is_logarithm=True)
ENERGY = Measure("energy", -1, mishap=1)
HYPERVOLUME = Measure("hypervolume", 1, mishap=0.1)
COVERED = Measure("covered", 1, mishap=1)

FUNCTIONS = range(1, 25)  # BBOB's; a costly row takes only some
# Each of bbob-constrained's nine objectives comes with six numbers of constraints. These have 3 and 16, or 9 and 24.
CONSTRAINED_FUNCTIONS = [6 * k + offset + k % 2 for k in range(9) for offset in (2, 4)]
DTLZ_AND_WFG = [name for name, *_ in fronts.suite_problems(3)]


def cases(run, label, *axes):
    """A case for each combination of the axes' values, which `run` takes before the seed and `label` formats."""
    return {label.format(*values): partial(run, *values) for values in itertools.product(*axes)}


def bbob_row(name, dim, budget, functions, instances, **settings):
    work = f"BBOB, D = {dim}, {budget:,} evaluations" + "".join(f", {key}={value!r}" for key, value in settings.items())
    run = partial(runs.bbob_targets, dim, budget, settings)
    return Row(name, work, (TARGETS, EARLY), cases(run, "f{} i{}", functions, instances))


def few_row(width, budget, functions):
    work = f"BBOB, D = 10, {budget:,} evaluations, asked for {width} at a time"
    run = partial(runs.few_evaluations, width, budget)
    return Row(f"few-{width}", work, (TARGETS,), cases(run, "f{} i{}", functions, [7]))


def coco_row(suite, functions, instances, budget=10_000):
    run = partial(runs.coco_targets, suite, budget)
    return Row(
        suite, f"{suite}, D = 10, {budget:,} evaluations", (TARGETS,), cases(run, "f{} i{}", functions, instances)
    )


def cec_row(year, kind, functions, repeats, dim=30, budget=100_000):
    work, run = f"CEC {year}'s {kind}, D = {dim}, {budget:,} evaluations", partial(runs.cec_error, year, dim, budget)
    return Row(f"cec{year}-{kind}", work, (ERROR,), cases(run, "f{}", functions), repeats)


def cec_2011_row(kind, measure, run, numbers, repeats):
    work = f"CEC 2011's {kind} problems, 50,000 evaluations"
    return Row(f"cec2011-{kind}", work, (measure,), cases(run, "problem {}", numbers), repeats)


def solving_row(name, work, run, problems, repeats=1, needs=None):
    return Row(name, work, (SOLVED, EVALUATIONS), cases(run, "{}", problems), repeats, needs)


def boehm_row(name, form, solve):
    work, run = f"Boehm's calibration as {form}, 10,000 evaluations", partial(runs.boehm_calibration, solve)
    evaluations = dataclasses.replace(EVALUATIONS, mishap=0.5)  # A miss costs only thrice the usual number.
    return Row(name, work, (SOLVED, evaluations), {"run": run}, repeats=6, needs=runs.BOEHM_DIR)


def pairs_row(name, budget, pairs, repeats, **settings):
    work = f"pairs of BBOB functions, D = 10, {budget:,} evaluations"
    work += "".join(f", {key}={value!r}" for key, value in settings.items())
    run = partial(runs.bbob_pair, budget, settings)
    return Row(name, work, (HYPERVOLUME,), cases(run, "f{0[0]} and f{0[1]}", pairs), repeats)


def front_row(name, work, run, problems, repeats=1):
    return Row(name, work, (HYPERVOLUME,), cases(run, "{}", problems), repeats)


ROWS = [
    bbob_row("bbob-10", 10, 100_000, FUNCTIONS, [7, 8, 9]),
    bbob_row("bbob-5", 5, 50_000, FUNCTIONS, [7, 8]),
    bbob_row("bbob-20", 20, 200_000, FUNCTIONS[::2], [7]),
    bbob_row("bbob-40", 40, 100_000, FUNCTIONS, [7]),
    bbob_row("bbob-islands", 10, 100_000, FUNCTIONS[2::3], [7], n_islands=16),
    bbob_row("bbob-islands-async", 10, 100_000, FUNCTIONS[3::4], [8], n_islands=16, mode="async"),
    coco_row("bbob-mixint", FUNCTIONS, [1, 2]),
    coco_row("bbob-constrained", CONSTRAINED_FUNCTIONS, [1]),
    cec_row(2017, "hybrids", range(11, 21), repeats=1),
    cec_row(2017, "compositions", [21, 23, 25, 27], repeats=1),
    cec_row(2014, "hybrids", range(17, 23), repeats=2),
    cec_row(2022, "hybrids", [6, 7], repeats=1, dim=20, budget=400_000),
    cec_2011_row("cluster", ENERGY, runs.cec_2011_value, [2, 5], repeats=1),
    cec_2011_row("dispatch", COST, runs.cec_2011_cost, [11, 13, 14, 15, 16, 17, 18], repeats=1),
    cec_2011_row("spacecraft", COST, runs.cec_2011_cost, [21, 22], repeats=2),
    Row(
        "many-variables",
        "three functions, D = 1,000, 300,000 evaluations",
        (ERROR,),
        cases(runs.many_variables, "{}", large.FUNCTIONS),
    ),
    few_row(1, 1000, FUNCTIONS[1::2]),
    few_row(16, 1024, FUNCTIONS),
    few_row(64, 2048, FUNCTIONS),
    Row(
        "tuning",
        "tasks with Choice, Log and integer variables, 50 to 150 evaluations",
        (LOSS,),
        cases(runs.tuning_loss, "{}", tuning.TASKS),
        repeats=3,
    ),
    solving_row("cec2006", "CEC 2006's constrained problems, 50,000 evaluations", runs.cec_2006, constraints.NUMBERS),
    solving_row(
        "designs",
        "real-world constrained designs, 20,000 evaluations",
        partial(runs.design, 20_000),
        designs.DESIGNS,
        repeats=4,
    ),
    solving_row("nist-sums", "NIST's regressions as sums of squares", runs.nist_sum, nist_fit.MODELS, 1, runs.NIST_DIR),
    solving_row(
        "nist-residuals", "NIST's regressions as residuals", runs.nist_residuals, nist_fit.MODELS, 2, runs.NIST_DIR
    ),
    boehm_row("boehm", "a likelihood", boehm.solve),
    boehm_row("boehm-residuals", "residuals", boehm.solve_as_residuals),
    solving_row(
        "hard-fits",
        "least squares with many minima, 20,000 evaluations",
        partial(runs.hard_fit, 20_000),
        fits.FITS,
        repeats=2,
    ),
    Row(
        "noise",
        "BBOB with additive noise, D = 5, 20,000 evaluations",
        (ERROR,),
        cases(runs.additive_noise, "f{} i{}", noise.FUNCTIONS, [7, 8]),
    ),
    Row(
        "noise-severe",
        "bbob-noisy's three severe models, D = 10, 20,000 evaluations",
        (ERROR,),
        cases(partial(runs.severe_noise, 10, 20_000), "{} f{}", runs.SEVERE_NOISE, [1, 7, 10, 14]),
    ),
    Row(
        "noise-error-bars",
        "whether the true value is within two fun_stderr, 400 evaluations",
        (COVERED,),
        {"run": runs.error_bar_covers},
        repeats=20,
    ),
    pairs_row("fronts-2-short", 2000, fronts.PAIRS, repeats=3),
    pairs_row("fronts-2", 20_000, fronts.PAIRS, repeats=1),
    pairs_row("fronts-2-islands", 20_000, fronts.PAIRS[::2], repeats=1, n_islands=8),
    front_row(
        "fronts-3", "DTLZ and WFG, 3 objectives, 30,000 evaluations", partial(runs.suite_front, 3), DTLZ_AND_WFG[::2]
    ),
    front_row(
        "fronts-5", "DTLZ and WFG, 5 objectives, 30,000 evaluations", partial(runs.suite_front, 5), DTLZ_AND_WFG[1::2]
    ),
    front_row(
        "fronts-constrained",
        "engineering and constrained fronts, 5,000 evaluations",
        partial(runs.constrained_front, 5000),
        runs.ENGINEERING_FRONTS | runs.CONSTRAINED_FRONTS,
    ),
    front_row(
        "fronts-few",
        "engineering fronts, 300 evaluations, asked for 8 at a time",
        partial(runs.slow_front, 8, 300),
        runs.ENGINEERING_FRONTS,
        repeats=4,
    ),
]
