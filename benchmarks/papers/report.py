"""What the experiments share: one way to run, and Markdown tables that appear row by row."""

from typing import Any

import islands
from islands.functions import Function

# Bujok's threshold for a run that found the minimum. The other papers state none.
FOUND = 1e-4


def solve(f: Function, seed: int, **keywords: Any) -> islands.Result:
    """In this process: that is Bujok's pseudo-parallel mode, and synchronous runs are the same on any workers."""
    return islands.minimize(f, f.bounds, seed=seed, workers=0, **keywords)


def generations_to_target(result: islands.Result) -> int:
    """The island that reaches the target stops there, while the others run on to the end of their epoch."""
    return min(island.generations for island in result.islands)


def table(caption: str, *columns: object) -> None:
    print(f"{caption}\n")
    row(*columns)
    print("|---" * len(columns) + "|")


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def acceptance(line: str, misses: list[str]) -> bool:
    print(f"\nAcceptance, {line}: {'MISSED by ' + '; '.join(misses) if misses else 'holds'}.")
    return not misses


def claim(line: str, outcomes: list[bool]) -> None:
    """A finding that a paper states without figures. It is reported, and never fails the run."""
    print(f"\nClaim, {line}: true in {sum(outcomes)} of {len(outcomes)} cases.")
