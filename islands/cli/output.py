"""What the commands print and save: results, messages and errors, with the exit status of each."""

import contextlib
import io
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import typer

from islands.support.errors import Interrupted, IslandsError, ObjectiveError, SettingsError
from islands.support.text import printable

if TYPE_CHECKING:
    from islands.results.base import BaseResult

FAILED, BAD_INPUT = 1, 2

_OUR_FOLDER = os.path.join(Path(__file__).parent.parent, "")
# A worker's copy of the package may be anywhere, and of an earlier release.
_OUR_FILE_ELSEWHERE = re.compile(
    r"[/\\]islands[/\\](api|run|backends|worker|island|evaluation|shipping|problem|search|kernel|engine)"
    r"([/\\]\w+){1,2}\.py$"
)
_FRAME = re.compile(r'^  File "(.*)", line \d+.*\n(?:    .*\n)*', re.MULTILINE)


def say(message: object) -> None:
    lines = str(message).expandtabs().splitlines()
    print("islands:", "\n".join(map(printable, lines)), file=sys.stderr, flush=True)


def fail(message: object, status: int) -> NoReturn:
    say(message)
    sys.exit(status)


def explain(error: BaseException) -> str:
    """Return the error's message, and the part of any traceback that is in the user's code."""
    if isinstance(error, ObjectiveError):
        message, traceback = error.summary, error.traceback
    else:
        message, traceback = str(error), "".join(getattr(error, "__notes__", ()))
    theirs = _FRAME.sub(lambda frame: "" if _is_ours(frame[1]) else frame[0], traceback)
    return f"{message}\n{theirs}".rstrip() if _FRAME.search(theirs) else message


def _is_ours(file: str) -> bool:
    return (
        bool(_OUR_FILE_ELSEWHERE.search(file))
        or file.startswith((_OUR_FOLDER, "<frozen "))
        or "importlib" in Path(file).parts
    )


@contextlib.contextmanager
def plain_messages() -> Iterator[None]:
    """Show the block's errors and warnings as lines of text, in whatever encoding the terminal has."""
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
        try:
            yield
        except SettingsError as error:
            fail(printable(str(error)), BAD_INPUT)
        except IslandsError as error:
            fail(explain(error), FAILED)
        except KeyboardInterrupt:
            fail("interrupted", FAILED)
        except OSError as error:
            fail(error, FAILED)
        except Exception as error:
            if os.environ.get("ISLANDS_DEBUG"):
                raise
            fail(f"internal error: {type(error).__name__}: {error} (ISLANDS_DEBUG=1 shows where)", FAILED)


@contextlib.contextmanager
def stdout_kept_clean() -> Iterator[None]:
    """What user code prints, here or in a process started meanwhile, goes to standard error."""
    sys.stdout.flush()
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        os.dup2(kept, 1)
        os.close(kept)


class Output:
    """Where a result is to go, checked before the run and not after it."""

    def __init__(self, as_json: bool, as_csv: bool, save: Path | None, source: Path | None = None) -> None:
        if as_json and as_csv:
            fail("give --json or --csv, not both; --save FILE writes the JSON", BAD_INPUT)
        if save is not None:
            check_writable(save, source)
        self._as_json, self._as_csv, self._save = as_json, as_csv, save

    def report(self, outcome: Callable[[], "BaseResult"]) -> None:
        """Print and save what `outcome` returns. A run that was cut short gives its best point, if it has one."""
        try:
            found = outcome()
        except Interrupted as interruption:
            found = interruption.result
        except KeyboardInterrupt:
            fail("interrupted before there was a result", FAILED)
        except IslandsError as error:
            if error.result is None or not error.result.nfev:
                raise
            say(explain(error))
            found = error.result
        # Either of the two can fail, and the other must still happen.
        try:
            if self._save is not None:
                found.save(self._save)
        except OSError as error:
            fail(f"cannot save {self._save}: {error.strerror}", FAILED)
        finally:
            self._print(found)
        if not found.success:
            raise typer.Exit(FAILED)

    def _print(self, found: "BaseResult") -> None:
        from islands.results.result import Result, describe

        table: Any
        text, table = (describe(found), found.evaluations) if isinstance(found, Result) else (repr(found), found)
        if not self._as_csv:
            print(found.to_json() if self._as_json else text, flush=True)
        elif table is not None:
            print(table.to_csv(), end="", flush=True)
        else:
            say(text)
            fail("--csv lists the evaluations, and this job did not record them; run it with record = true", BAD_INPUT)


def check_writable(path: Path, source: Path | None) -> None:
    faults = {
        "it is a folder": os.path.isdir(path),
        "it is the input": source is not None and os.path.realpath(path) == os.path.realpath(source),
        f"there is no folder {path.parent}": not os.path.isdir(path.parent),
        "its name is too long": len(os.fsencode(path.name)) > 255,
        "permission denied": not os.access(path if os.path.exists(path) else path.parent, os.W_OK),
    }
    for fault, holds in faults.items():
        if holds:
            fail(f"cannot save to {path}: {fault}", BAD_INPUT)
