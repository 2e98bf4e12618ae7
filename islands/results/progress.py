"""Live progress: redrawn in a terminal or a notebook, plain lines anywhere else."""

import collections
import contextlib
import dataclasses
import html
import math
import sys
import time
from typing import Any, Self

from islands.results.status import JobStatus
from islands.support.text import counted, duration, printable, table

ISLAND_ROWS = 16
_BAR_CELLS = 24
_PACE_SECONDS = 20.0
_SHOWN_OBJECTIVES, _SHOWN_VARIABLES = 3, 6


class Pace:
    """Speed over the last stretch of the run, so that start-up and compiling do not distort the forecast."""

    def __init__(self) -> None:
        self._samples: collections.deque[tuple[float, int, float]] = collections.deque()
        self.per_second: float | None = None
        self.seconds_left: float | None = None

    def add(self, status: JobStatus) -> None:
        samples = self._samples
        if not status.nfev:
            return
        if not samples or status.nfev != samples[-1][1]:
            samples.append((status.elapsed, status.nfev, status.fraction))
        while len(samples) > 8 and status.elapsed - samples[1][0] > _PACE_SECONDS:
            samples.popleft()
        under_way = not status.ended and status.nfev > samples[0][1]
        then, nfev, fraction = samples[0] if under_way else (0.0, 0, 0.0)
        if (span := status.elapsed - then) > 0:
            self.per_second = (status.nfev - nfev) / span
            gained = status.fraction - fraction
            self.seconds_left = span * (1 - status.fraction) / gained if gained > 0 and under_way else None


def percent(status: JobStatus) -> str:
    return f"{math.floor(100 * status.fraction)}%"


def best_value(status: JobStatus) -> str:
    if status.x is None:
        return "-"
    if status.front is not None and status.front.size:
        return f"front of {status.front.size:,}, hypervolume {status.front.hypervolume:.6g}"
    if status.front is not None:
        return "no feasible point"
    return f"{status.fun:.8g}" + (" (infeasible)" if status.constraint_violation else "")


def best_point(status: JobStatus, most: int = _SHOWN_VARIABLES) -> list[str]:
    """Return a line with the best point's first variables, or no line if there is no one best point."""
    if status.x is None or status.front is not None:
        return []
    values = status.x.tolist() if status.params is None else list(status.params.values())
    shown = [f"{value:.6g}" if isinstance(value, float) else f"{value!s:.40}" for value in values[:most]]
    rest = [f"and {len(values) - most:,} more"] * (len(values) > most)
    if status.params is None:
        return [f"at x = [{', '.join(shown + rest)}]"]
    return [printable("at " + ", ".join([*map("{} = {}".format, status.params, shown), *rest]))]


def _achievement(status: JobStatus) -> str:
    if status.front is None or status.x is None:
        return f"best {best_value(status)}"
    corner = status.front.reference
    shown = f" to ({', '.join(f'{value:.8g}' for value in corner)})" if 0 < len(corner) <= _SHOWN_OBJECTIVES else ""
    return best_value(status) + shown


def headline(status: JobStatus, pace: Pace) -> tuple[str, str]:
    """Return two lines: the budget and the time, then the best value and the speed."""
    budget = f"{percent(status)} of the budget in {duration(status.elapsed)}"
    if status.ended:
        budget += f", {status.state}"
    elif status.state == "queued":
        budget += ", waiting for a worker"
    elif not status.nfev:
        budget += ", starting or compiling"
    elif pace.seconds_left is not None:
        budget += f", up to {duration(pace.seconds_left)} left"
    work = f"{_achievement(status)}, {status.nfev:,}"
    work += f" of {status.max_evals:,} evaluations" if status.max_evals else " evaluations"
    if (speed := pace.per_second) is not None:
        work += f", {speed:,.0f}/s" if speed >= 100 else f", {speed:.3g}/s"
    return budget, work


def island_table(status: JobStatus, most: int) -> list[str]:
    """Return a line for each island; or for the best `most`, and one for the rest."""
    ranked = list(range(len(status.islands)))
    has_best = status.front is None
    if has_best:
        ranked.sort(key=lambda k: status.islands[k].fun, reverse=status.maximize)
    worker_head = "worker" * (not status.ended)
    rows = [["island", *["best"] * has_best, "evaluations", "generations", "sent", "adopted", worker_head]]
    for k in sorted(ranked[:most]):
        island = status.islands[k]
        best = f"{island.fun:.8g}" if island.nfev else "-"
        counts = (f"{count:,}" for count in (island.nfev, island.generations, island.sent, island.adopted))
        rows.append([str(k), *[best] * has_best, *counts, "" if status.ended else island.worker or "-"])
    lines = table(rows, ">" * (len(rows[0]) - 1) + "<")
    if rest := [status.islands[k].fun for k in ranked[most:]]:
        lines.append(f"and {counted(len(rest), 'more island')}" + f", from {rest[0]:.8g} to {rest[-1]:.8g}" * has_best)
    return lines


def panel(status: JobStatus, pace: Pace, rows: int = ISLAND_ROWS, cells: str = "█░") -> list[str]:
    filled = int(_BAR_CELLS * status.fraction)
    budget, work = headline(status, pace)
    lines = [printable(status.label), f"{cells[0] * filled}{cells[1] * (_BAR_CELLS - filled)} {budget}", work]
    return [*lines, *best_point(status), *_note(status), *island_table(status, rows)]


def _note(status: JobStatus) -> list[str]:
    """Return a line on why the job is held up, if it is. Why it failed is for the error to say."""
    return [printable(status.message)] if status.message and not status.ended else []


class _Log:
    def pause(self, age: float) -> float:
        return min(max(2.0, age / 4), 60.0)

    def draw(self, status: JobStatus, pace: Pace) -> None:
        print("; ".join([*headline(status, pace), *best_point(status), *_note(status)]), file=sys.stderr, flush=True)

    def close(self) -> None:
        pass


class _Terminal:
    def __init__(self) -> None:
        from rich.console import Console
        from rich.live import Live

        self._console = Console(stderr=True, markup=False, emoji=False, highlight=False)
        # What the caller prints goes above the display, unless it is meant for a file.
        self._live = Live(console=self._console, auto_refresh=False, redirect_stdout=sys.stdout.isatty())
        self._live.start()
        self._console.show_cursor()  # If we were killed, it would stay hidden.

    def pause(self, age: float) -> float:
        return 0.1

    def draw(self, status: JobStatus, pace: Pace) -> None:
        from rich.text import Text

        rows = max(1, min(ISLAND_ROWS, self._console.height - 8))
        lines = panel(status, pace, rows, "#-" if self._console.options.ascii_only else "█░")
        # Escaped here, a character that the terminal lacks is counted at its true width.
        encoding = self._console.encoding
        plain = "\n".join(lines).encode(encoding, "backslashreplace").decode(encoding)
        text = Text(plain, no_wrap=True, overflow="crop")
        text.stylize("bold", 0, plain.index("\n"))
        self._live.update(text, refresh=True)

    def close(self) -> None:
        self._live.stop()


class _Notebook:
    def __init__(self) -> None:
        self._handle: Any = None

    def pause(self, age: float) -> float:
        return 0.25

    def draw(self, status: JobStatus, pace: Pace) -> None:
        text = "\n".join(panel(status, pace))
        forms = {"text/plain": text, "text/html": f'<pre style="line-height: 1.3">{html.escape(text)}</pre>'}
        if self._handle is None:
            self._handle = sys.modules["IPython.display"].display(forms, raw=True, display_id=True)
        else:
            self._handle.update(forms, raw=True)

    def close(self) -> None:
        pass


def _choose_screen() -> _Log | _Terminal | _Notebook:
    """Return a screen. Its `pause(age)` is the seconds between drawings, once the display is `age` seconds old."""
    if "IPython.display" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel"):
        return _Notebook()
    if sys.stderr is not None and sys.stderr.isatty():
        from rich.console import Console

        if Console(stderr=True).is_interactive:
            return _Terminal()
    return _Log()


class ProgressDisplay:
    def __enter__(self) -> Self:
        self._screen, self._pace = _choose_screen(), Pace()
        self._began = self._drawn = time.monotonic()
        self._latest: JobStatus | None = None
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        """Draw a last frame that does not look like a run still going, since it stays on the screen."""
        try:
            if self._latest is not None and not self._latest.ended:
                state = "interrupted" if kind and issubclass(kind, KeyboardInterrupt) else "no longer watched"
                self.update(dataclasses.replace(self._latest, state=state))
        finally:
            with contextlib.suppress(OSError):
                self._screen.close()

    def update(self, status: JobStatus) -> None:
        self._latest = status
        self._pace.add(status)
        now = time.monotonic()
        if status.ended or now - self._drawn >= self._screen.pause(now - self._began):
            self._drawn = now
            with contextlib.suppress(OSError):  # A closed pipe or a full disk must not end the run.
                self._screen.draw(status, self._pace)
