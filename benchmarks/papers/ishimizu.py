"""Ishimizu and Tagawa, table I: generations until the minimum is found."""

from statistics import fmean

from benchmarks.papers import report
from islands import functions

TITLE = "Ishimizu and Tagawa"
SHORT_RUNS, FULL_RUNS = 10, 256
TOLERANCE = 0.10

STRATEGIES = ("rand/1/bin", "rand/1/exp", "best/1/bin", "best/1/exp")
# The noisy quartic is left out: the paper does not say when its minimum counts as found.
PAPER = {
    ("sphere", "ring"): (554.1, 290.0, 329.5, 245.6),
    ("sphere", "torus"): (562.9, 289.3, 333.2, 245.9),
    ("sphere", "hypercube"): (567.0, 289.0, 335.2, 246.1),
    ("sphere", "weighted-hypercube"): (561.6, 290.0, 333.7, 245.0),
    ("sphere", "none"): (706.0, 324.4, 373.5, 269.4),
    ("rosenbrock", "ring"): (1639.8, 1208.9, 962.1, 852.6),
    ("rosenbrock", "none"): (2350.7, 2470.8, 1238.8, 1480.1),
    ("step", "ring"): (842.0, 231.8, 471.2, 194.4),
    ("step", "none"): (1308.0, 276.9, 562.7, 222.7),
    ("shekel", "ring"): (643.6, 413.3, 426.5, 344.7),
    ("shekel", "none"): (1732.2, 935.0, 620.2, 523.9),
    ("rastrigin", "ring"): (706.4, 313.5, 326.2, 217.8),
    ("rastrigin", "none"): (872.2, 339.5, 318.2, 220.8),
    ("bohachevsky", "ring"): (223.2, 170.4, 140.3, 133.8),
    ("bohachevsky", "none"): (245.4, 184.8, 149.2, 142.7),
    ("ackley", "ring"): (398.9, 303.4, 246.7, 236.8),
    ("ackley", "none"): (410.6, 317.4, 248.6, 244.4),
    ("schaffer", "ring"): (1141.3, 775.0, 690.5, 592.0),
    ("schaffer", "none"): (1204.4, 845.3, 701.7, 630.5),
}


def measure(name: str, topology: str, strategy: str, runs: int) -> list[int]:
    """The generations of those runs that found the minimum."""
    f = functions.suite("ishimizu")[name]
    results = [
        report.solve(f, seed, preset="stde", topology=topology, algorithm=strategy, target=f.optimum + report.FOUND)
        for seed in range(runs)
    ]
    return [report.generations_to_target(each) for each in results if each.stop_reason == "target"]


def run(runs: int, full: bool) -> bool:
    caption = "Mean generations of the runs that found the minimum, paper / ours. In brackets their share, unless all."
    report.table(caption, "", *STRATEGIES)
    misses = []
    for (name, topology), figures in PAPER.items():
        if name != "sphere" and not full:
            continue
        cells = []
        for strategy, paper in zip(STRATEGIES, figures, strict=True):
            found = measure(name, topology, strategy, runs)
            ours = fmean(found) if found else float("inf")
            share = "" if len(found) == runs else f" ({len(found) / runs:.0%})"
            cells.append(f"{paper:.0f} / {ours:.0f}{share}" if found else f"{paper:.0f} / never")
            if name == "sphere" and abs(ours / paper - 1) > TOLERANCE:
                misses.append(f"{strategy} on {topology} ({ours / paper - 1:+.1%})")
        report.row(f"{name}, {topology}", *cells)
    return report.acceptance(f"the sphere within {TOLERANCE:.0%} on all five topologies", misses)
