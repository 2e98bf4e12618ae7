"""The default algorithm on BBOB, NIST's regressions and constrained designs."""

import statistics
from pathlib import Path

import islands
from benchmarks.quality import bbob, peers
from benchmarks.quality.table import header, row, verdict
from examples import nist_fit, pressure_vessel, spring, welded_beam

SEEDED = {"workers": 0}  # the same bits as on any number of workers
MANY_ISLANDS, LEAST_GAIN = 16, 0.05


def bbob_row(options, name, solver, dim=10, least=(0, 0)):
    targets, early = bbob.scores(solver, dim, options.instances)
    goal = " and ".join(f"{score:.3g}" for score in least if score)
    row(name, f"{targets:.3f}", f"{early:.3f}", goal and verdict(goal, targets >= least[0] and early >= least[1]))
    return targets, early


def bbob_ten(options):
    header("BBOB, D = 10", "targets", "early", "goal")
    for name in options.peers:
        bbob_row(options, name, name)
    bbob_row(options, "the default, seeded", SEEDED, least=(0.90, 0.32))


def bbob_workers(options):
    header("BBOB, D = 10, unseeded", "targets", "early", "goal")
    for workers in 2, 16:
        with islands.LocalCluster(workers=workers) as cluster:
            bbob_row(options, f"the default on {workers} workers", {"cluster": cluster, "seed": None}, least=(0.89, 0))


def bbob_islands(options):
    header(f"BBOB, D = 10, {MANY_ISLANDS} islands", "targets", "early", "goal")
    for mode in "sync", "async":
        settings = SEEDED | {"n_islands": MANY_ISLANDS, "mode": mode}
        apart, _ = bbob_row(options, f'{mode}, `topology="none"`', settings | {"topology": "none"})
        bbob_row(options, mode, settings, least=(max(0.85, apart + LEAST_GAIN), 0))


def bbob_other(dim):
    def section(options):
        header(f"BBOB, D = {dim}", "targets", "early", "goal")
        rival = "minionpy jSO"
        least = bbob_row(options, rival, rival, dim) if rival in options.peers else (0, 0)
        bbob_row(options, "the default, seeded", SEEDED, dim, least)

    return section


def nist(options):
    if not options.nist_dir:
        print("\nNIST: left out; give --nist-dir or set ISLANDS_NIST_DIR to the folder of its 27 .dat files")
        return
    problems = [nist_fit.read(Path(options.nist_dir, f"{name}.dat")) for name in nist_fit.MODELS]

    def is_solved(solver, problem, seed):
        fun, bounds, target = problem.sum_of_squares, problem.bounds, problem.good_enough
        budget = 20_000 * len(bounds)
        if isinstance(solver, str):
            return (peers.values_of(solver, fun, bounds, budget, target, seed) <= target).any()
        return islands.minimize(fun, bounds, max_evals=budget, target=target, seed=seed, **solver).fun <= target

    header("NIST's 27 regressions", "solved, by seed", "missed", "goal")
    solvers = {name: name for name in options.peers if name in ("minionpy jSO", "fcmaes DE")}
    for name, solver in (solvers | {"the default": SEEDED}).items():
        seeds = range(1, 2 if name in solvers else 1 + options.seeds)
        missed = [[each.name for each in problems if not is_solved(solver, each, seed)] for seed in seeds]
        counts = [len(problems) - len(names) for names in missed]
        goal = "" if name in solvers else verdict("27", statistics.median(counts) == 27)
        row(name, ", ".join(map(str, counts)), ", ".join(sorted({n for names in missed for n in names})), goal)


def designs(options):
    header("design", "published", "worst of 10 seeds", "within 1e-4", "goal")
    for design in pressure_vessel, welded_beam, spring:
        results = [design.solve(seed=seed, workers=0) for seed in range(1, 11)]
        solved = sum(each.success and abs(each.fun / design.PUBLISHED - 1) <= 1e-4 for each in results)
        name = design.__name__.rpartition(".")[2].replace("_", " ")
        row(name, design.PUBLISHED, f"{max(each.fun for each in results):.8g}", solved, verdict("9", solved >= 9))


SECTIONS = {
    "bbob10": bbob_ten,
    "bbob-workers": bbob_workers,
    "bbob-islands": bbob_islands,
    "bbob5": bbob_other(5),
    "bbob20": bbob_other(20),
    "bbob40": bbob_other(40),
    "nist": nist,
    "designs": designs,
}
