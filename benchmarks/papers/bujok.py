"""Bujok 2013, tables III and IV: evaluations until his stop rule (4)."""

from statistics import fmean

from benchmarks.papers import report
from islands import functions

TITLE = "Bujok 2013"
SHORT_RUNS, FULL_RUNS = 20, 100
TOLERANCE = 0.15

FUNCTIONS = ("ackley", "sphere", "griewank", "rastrigin", "rosenbrock", "schwefel")
# "single" has his mean evaluations; the others, their change from it in percent. His figures under "code" are CoDE0's.
PAPER = {
    "b6e6rl": {
        "single": (230179, 37472, 51934, 73402, 147185, 64243),
        "synch1": (-8, -27, -29, -10, 17, -18),
        "synch2": (-9, -27, -28, -11, 19, -18),
        "synch3": (-11, -30, -30, -13, 33, -19),
        "asynch1": (-56, 3, 95, -23, 308, -13),
        "asynch2": (-59, 3, 60, -22, 308, -12),
        "asynch3": (-66, 3, 40, -21, 308, -11),
    },
    "jade": {
        "single": (302861, 13470, 22759, 67801, 76440, 57994),
        "synch1": (-14, 20, 22, 9, 85, 17),
        "synch2": (-17, 19, 7, 9, 83, 16),
        "synch3": (-19, 21, 31, 8, 99, 15),
        "asynch1": (-30, 7, 27, -2, 53, 9),
        "asynch2": (-61, 17, 42, -2, 124, 16),
        "asynch3": (-25, 34, 69, -1, 200, 13),
    },
    "sade": {
        "single": (600000, 20947, 28312, 79901, 241504, 53004),
        "synch1": (0, 10, 10, 85, 148, 22),
        "synch2": (0, 10, 6, 88, 148, 20),
        "synch3": (0, 11, 11, 86, 148, 22),
        "asynch1": (-21, 5, 12, 59, 91, 25),
        "asynch2": (-40, 24, 29, 34, 148, 11),
        "asynch3": (-50, 32, 38, 17, 148, 10),
    },
    "jde": {
        "single": (600000, 32559, 43690, 137343, 377216, 60093),
        "synch1": (0, -20, -20, -3, 59, -13),
        "synch2": (0, -20, -21, -3, 59, -12),
        "synch3": (0, -21, -21, -5, 59, -14),
        "asynch1": (-49, -17, -16, -19, 59, -11),
        "asynch2": (-57, -19, -16, -21, 59, -13),
        "asynch3": (-40, -15, -9, -26, 59, -7),
    },
    "epsde": {
        "single": (600000, 23818, 32438, 251678, 163082, 74555),
        "synch1": (0, 19, 15, 102, 59, 68),
        "synch2": (0, 9, 7, 85, 65, 48),
        "synch3": (0, 16, 14, 96, 70, 63),
        "asynch1": (-17, 20, 23, -19, 46, 36),
        "asynch2": (-32, 17, 21, -25, 87, 33),
        "asynch3": (-82, 20, 28, -30, 129, 34),
    },
    "code": {
        "single": (600000, 47670, 68010, 268062, 359860, 149849),
        "synch1": (-10, -68, -68, -67, -57, -68),
        "synch2": (-11, -68, -69, -67, -57, -68),
        "synch3": (-13, -68, -69, -67, -54, -68),
        "asynch1": (-55, -69, -67, -69, -58, -68),
        "asynch2": (-59, -68, -65, -70, -50, -68),
        "asynch3": (-66, -67, -64, -72, -42, -69),
    },
}

# The cells that an independent implementation of his text reproduced, chosen before this one was run.
ACCEPTANCE = {
    ("b6e6rl", "single"): ("sphere", "griewank", "rastrigin", "rosenbrock", "schwefel"),
    ("b6e6rl", "synch1"): ("sphere", "griewank", "rastrigin", "schwefel"),
    ("b6e6rl", "synch3"): ("sphere", "griewank", "rastrigin", "rosenbrock", "schwefel"),
    ("b6e6rl", "asynch1"): ("rastrigin", "schwefel"),
    ("jade", "single"): ("sphere", "rastrigin", "rosenbrock", "schwefel"),
    ("jade", "synch3"): ("sphere", "rastrigin", "rosenbrock", "schwefel"),
    ("jade", "asynch1"): ("sphere", "griewank", "rastrigin", "rosenbrock", "schwefel"),
}


def published(algorithm: str, model: str, name: str) -> float:
    figures, column = PAPER[algorithm], FUNCTIONS.index(name)
    return figures["single"][column] * (1 if model == "single" else 1 + figures[model][column] / 100)


def measure(algorithm: str, model: str, name: str, runs: int) -> tuple[float, float]:
    """Mean evaluations, and the share of runs that found the minimum. Each run has its own shift."""
    results = [
        report.solve(functions.suite("bujok", shift=seed)[name], seed, preset=f"bujok-{model}", algorithm=algorithm)
        for seed in range(runs)
    ]
    return fmean(each.nfev for each in results), fmean(each.fun < report.FOUND for each in results)


def run(runs: int, full: bool) -> bool:
    rows = [(algorithm, model) for algorithm in PAPER for model in PAPER[algorithm]] if full else list(ACCEPTANCE)
    caption = (
        "Mean evaluations in thousands, paper / ours; bold cells count for acceptance."
        " In brackets, our share of runs that found the minimum, unless all did."
    )
    report.table(caption, "", *FUNCTIONS)
    misses = []
    for algorithm, model in rows:
        cells = []
        for name in FUNCTIONS:
            paper, (ours, found) = published(algorithm, model, name), measure(algorithm, model, name, runs)
            cell = f"{paper / 1000:.1f} / {ours / 1000:.1f}"
            if name in ACCEPTANCE.get((algorithm, model), ()):
                cell = f"**{cell}**"
                if abs(ours / paper - 1) > TOLERANCE:
                    misses.append(f"{algorithm} {model} on {name} ({ours / paper - 1:+.1%})")
            cells.append(cell if found == 1 else f"{cell} ({found:.0%})")
        report.row(f"{algorithm} {model}", *cells)
    return report.acceptance(f"every bold cell within {TOLERANCE:.0%}", misses)
