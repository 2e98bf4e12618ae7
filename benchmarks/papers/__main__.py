"""Rerun the papers' experiments and print each paper's figure beside ours, as Markdown."""

import argparse
import sys
import time

from benchmarks.papers import bujok, calibration, ishimizu, tardivo, tasoulis

PAPERS = {"bujok": bujok, "ishimizu": ishimizu, "tardivo": tardivo, "calibration": calibration, "tasoulis": tasoulis}


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.papers", description=__doc__)
    parser.add_argument("papers", nargs="*", metavar="PAPER", help=f"any of {', '.join(PAPERS)}; by default all")
    parser.add_argument("--runs", type=int, help="runs for each figure, with seeds 0, 1, ...")
    parser.add_argument("--full", action="store_true", help="the wider tables, and by default the paper's runs")
    asked = parser.parse_args(arguments)
    if unknown := [name for name in asked.papers if name not in PAPERS]:
        parser.error(f"unknown paper {unknown[0]!r}; choose from {', '.join(PAPERS)}")
    if asked.runs is not None and asked.runs < 1:
        parser.error("--runs must be at least 1")

    accepted = True
    for name in asked.papers or PAPERS:
        paper, began = PAPERS[name], time.process_time()
        runs = asked.runs or (paper.FULL_RUNS if asked.full else paper.SHORT_RUNS)
        print(f"## {paper.TITLE} (runs: {runs})\n", flush=True)
        accepted &= paper.run(runs, asked.full)
        print(f"\n({time.process_time() - began:.0f} s of CPU)\n", flush=True)
    return 0 if accepted else 1


if __name__ == "__main__":
    sys.exit(main())
