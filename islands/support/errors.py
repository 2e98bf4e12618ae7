"""The exceptions and warnings that users see."""

import sys
import warnings
from types import FrameType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from islands.results.result import Result


class IslandsError(Exception):
    """The base of every error. When a run fails midway, `result` holds the best point so far."""

    result: "Result | None" = None


class SettingsError(IslandsError, ValueError):
    """A bad setting, found before anything starts. `setting` is its keyword, where there is one."""

    def __init__(self, message: str, setting: str | None = None) -> None:
        super().__init__(message)
        self.setting = setting


class UnshippableError(SettingsError):
    """A problem cannot be sent to other processes. `cause` is the message without its advice."""

    def __init__(self, cause: str, advice: str = "") -> None:
        super().__init__(f"{cause}; {advice}" if advice else cause, "fun")
        self.cause = cause


class ObjectiveError(IslandsError):
    """The objective or a constraint raised, returned no number, or crashed its process."""

    def __init__(self, message: str, traceback: str = "", x: Any = None) -> None:
        super().__init__(message, traceback, x)
        self.message, self.traceback, self.x = message, traceback, x

    @property
    def summary(self) -> str:
        return self.message if self.x is None else f"{self.message}\nat x = {_listed(self.x)}"

    def __str__(self) -> str:
        return f"{self.summary}\n\n{self.traceback}".rstrip()


class MachineFault(IslandsError):
    """The machine could not make an evaluation, as with a full disk. That is no failure of the point."""


class WaitTimeout(IslandsError, TimeoutError):
    """The job has not ended yet. It goes on."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during `minimize`. `result` holds the best point so far."""

    def __init__(self, result: "Result") -> None:
        is_front = result.x.ndim == 2
        where = (
            f"with {len(result.x):,} points on the front"
            if is_front
            else f"at fun = {result.fun!r}, x = {_listed(result.x)}"
        )
        super().__init__(
            f"stopped {where}. The whole result is this exception's `result`: catch islands.Interrupted, or in a"
            " notebook or at the prompt run `import sys; result = sys.last_value.result` next"
        )
        self.result = result


def _listed(x: Any) -> str:
    shown = ", ".join(repr(float(value)) for value in x[:50])
    return f"[{shown}{', ...' * (len(x) > 50)}]"


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in ("islands", "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
