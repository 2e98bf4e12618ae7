"""A simulator's input files: read where the job is stated, and written again in the folder of each run."""

import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePosixPath
from typing import Any

from islands.support import checks
from islands.support.errors import SettingsError

# They travel in one message with the rest of the job.
MOST_BYTES = 100 << 20
_TEMPLATE_ENDING = re.compile(r"(?<=.)\.(in|tpl|tmpl|template)$")

# By path in the run's folder: the contents, None for a folder, and whether it is executable.
Files = dict[str, tuple[bytes | None, bool]]


def inside(path: Any, setting: str) -> str:
    """Return `path` with / between its parts, and refuse one that leaves the run's folder."""
    text = _path(path, setting)
    parts = PurePosixPath(text).parts
    if not parts or ".." in parts or text.startswith("/") or re.match(r"[A-Za-z]:", text):
        raise SettingsError(f"{setting} has {text!r}, which is not a path inside the run's folder", setting)
    return "/".join(parts)


def collect(given: Any, setting: str) -> Files:
    """Read the files that `given` names: a path, a list of them, or {path in the run's folder: path here}."""
    files: Files = {}
    room = MOST_BYTES
    for target, source in _pairs(given, setting):
        if setting == "templates" and source.is_dir():
            raise SettingsError(f"the template {source} is a folder; list each of its templates", setting)
        try:
            for name, path in _walk(target, source, ()):
                if path.is_dir():
                    files[name] = None, False
                    continue
                if (room := room - path.stat().st_size) < 0:
                    message = f"{setting} holds more than the limit of {MOST_BYTES >> 20} MiB"
                    raise SettingsError(f"{message}; put large data on the workers, and name it by full path", setting)
                if not path.is_file() or name in files:
                    fault = "would be written twice" if name in files else "is not an ordinary file"
                    raise SettingsError(f"{setting}: {name} {fault}", setting)
                files[name] = path.read_bytes(), bool(path.stat().st_mode & 0o100)
        except OSError as error:
            advice = _near(Path(error.filename or source)) if isinstance(error, FileNotFoundError) else ""
            raise SettingsError(f"{setting}: cannot read {error.filename}: {error.strerror}{advice}", setting) from None
    return files


def write(files: Files, folder: Path) -> None:
    for name, (data, is_executable) in files.items():
        path = folder / inside(name, "files")
        (path if data is None else path.parent).mkdir(parents=True, exist_ok=True)
        if data is not None:
            path.write_bytes(data)
        if is_executable:
            path.chmod(0o755)


def _pairs(given: Any, setting: str) -> Iterator[tuple[str, Path]]:
    if isinstance(given, Mapping):
        for target, source in given.items():
            yield inside(target, setting), Path(os.path.expanduser(_path(source, setting)))
        return
    for each in given if isinstance(given, list | tuple) else () if given is None else [given]:
        source = Path(os.path.expanduser(_path(each, setting)))
        if ".." in source.parts and not source.is_absolute():
            advice = f"give it a name there, with a table of {source.name!r} to {str(source)!r}"
            raise SettingsError(f"{setting} has {str(source)!r}, which is outside the run's folder; {advice}", setting)
        target = inside(source.name if source.is_absolute() else source, setting)
        yield _TEMPLATE_ENDING.sub("", target) if setting == "templates" else target, source


def _path(given: Any, setting: str) -> str:
    text = os.fspath(given) if isinstance(given, str | os.PathLike) else None
    if not isinstance(text, str) or not text.isprintable():
        raise SettingsError(f"{setting} takes paths, written with /, not {given!r}", setting)
    return text.replace("\\", "/")


def _walk(name: str, path: Path, above: tuple[Path, ...]) -> Iterator[tuple[str, Path]]:
    """Yield `path` and all below it. Links are followed, as a worker may lack their targets, but not in circles."""
    if path.is_dir() and (real := path.resolve()) in above:
        return
    yield name, path
    for child in sorted(path.iterdir()) if path.is_dir() else ():
        yield from _walk(f"{name}/{child.name}", child, (*above, real))


def _near(path: Path) -> str:
    beside = [each.name for each in path.parent.iterdir()] if path.parent.is_dir() else []
    advice = checks.suggestion(path.name, beside)
    return f"; {advice}" * advice.endswith("?")
