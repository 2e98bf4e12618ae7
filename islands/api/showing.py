"""What a front needs to show jobs and results."""

import json
import os
from pathlib import Path
from typing import Any

from islands.results.front import Front
from islands.results.progress import Pace, ProgressDisplay, best_point, best_value, headline, island_table, percent
from islands.results.report import Report, jsonable
from islands.results.result import Result, describe
from islands.results.status import ClusterStatus, JobStatus, WorkerStatus

__all__ = [
    "ClusterStatus",
    "JobStatus",
    "Pace",
    "ProgressDisplay",
    "Report",
    "WorkerStatus",
    "as_csv",
    "as_text",
    "best_point",
    "best_value",
    "headline",
    "island_table",
    "jsonable",
    "load",
    "percent",
]


def load(path: str | os.PathLike[str]) -> Report:
    """A saved `Result` or `Front`, whichever it is."""
    try:
        is_front = json.loads(Path(path).read_bytes()).get("kind") == "front"
    except (ValueError, AttributeError, RecursionError):
        is_front = False  # Loading it says what is wrong.
    return Front.load(path) if is_front else Result.load(path)


def as_text(found: Report) -> str:
    return describe(found) if isinstance(found, Result) else repr(found)


def as_csv(found: Report) -> str | None:
    """A front's points, or else the evaluations; None if they were not recorded."""
    table: Any = found.evaluations if isinstance(found, Result) else found
    return None if table is None else str(table.to_csv())
