"""`Simulator`: a program that reads input files, run in a folder of its own for each point."""

import contextlib
import copy
import functools
import hashlib
import os
import re
import secrets
import shlex
import shutil
import socket
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from islands.evaluation.simulator import inputs, launch, placeholders, reading
from islands.evaluation.simulator.kept_folders import Kept
from islands.evaluation.simulator.launch import ProgramError
from islands.evaluation.simulator.placeholders import Form
from islands.evaluation.simulator.reading import Marker, Reading
from islands.problem.space import Space
from islands.support import checks, plain
from islands.support.errors import SettingsError
from islands.support.files import decoded, encoded

OUTPUT, ERRORS = "islands-stdout.txt", "islands-stderr.txt"
_LONG_AGO = 1_000_000_000


class Simulator:
    """An external program as an objective or a constraint. Each evaluation gets a folder of its own.

    command: the program and its arguments, run there without a shell.
    templates: {name there: template here}. Each `{{R}}` or `{{R:.3e}}` is filled in with the variable R.
    files: files and folders that are copied there. They and the templates are read now, and travel with the job.
    read: {"after": "err ="} is the first number after the last such text in standard output, or with
        "file" in that file. A list of these gives several values. By default the last line is the value.

    The folders of the best run and of the first failures are kept, in `kept`.
    """

    # Whether a job takes several values from it. Stored jobs may lack this.
    _several = False

    def __init__(
        self, command: str | Sequence[Any], templates: Any = None, files: Any = None, read: Any = None
    ) -> None:
        self._command = _words(command)
        self._templates, self._files = inputs.collect(templates, "templates"), inputs.collect(files, "files")
        program = self._command[0]
        if os.path.dirname(program) and not os.path.isabs(program) and "{" not in program:
            if ".." in Path(program).parts:
                self._command[0] = os.path.abspath(program)
            elif inputs.inside(program, "command") not in self._templates | self._files:
                self._files |= inputs.collect(program, "command")
        if isinstance(read, list | tuple) and not read:
            raise SettingsError("read is an empty list", "read")
        self._readings = [_reading(each) for each in (read if isinstance(read, list | tuple) else [read])]
        self._is_vector = isinstance(read, list | tuple)
        self._home, self._job = os.getcwd(), self._new_job()

    @property
    def name(self) -> str:
        return shlex.join(self._command)

    @property
    def command(self) -> list[str]:
        return list(self._command)

    @property
    def kept(self) -> Path:
        """Where the latest job kept its folders: `best`, `failed-1` and so on."""
        return self.keeper().path

    def __repr__(self) -> str:
        return f"Simulator({self._command!r})"

    def __call__(self, params: Mapping[str, Any]) -> float | list[float]:
        """Run it once, with a value for each variable by name."""
        if not isinstance(params, Mapping):
            raise TypeError("a Simulator takes {name: value}; to call it from your objective, set as_dict=True")
        self._check(list(params), None)
        self._warn_of_losses({name: [value] for name, value in params.items()})
        folders: dict[bytes, Path] = {}
        try:
            return self.value(params, folders)
        finally:
            for folder in folders.values():
                shutil.rmtree(folder, ignore_errors=True)

    # ---- For a problem, and its evaluator

    def _islands_prepare(
        self, space: Space, others: Sequence["Simulator"], values: int | None, is_objective: bool
    ) -> Self:
        """Return a checked copy for one job. `others` are all its simulators; `values`, how many it takes, if fixed."""
        if space.names is None:
            raise SettingsError("a Simulator fills in variables by name: give bounds as a dict, or names", "bounds")
        placed = self._check(space.names, space)
        for other in others:
            placed |= other._check(space.names, space)
        if is_objective and (absent := [name for name in space.names if name not in placed]):
            message = f"the variable {absent[0]!r} is in no template, so the simulator would never see it"
            raise SettingsError(f"{message}; write {{{{{absent[0]}}}}} where its value belongs", "templates")
        if all(each.after for each in self._readings) and values not in (None, len(self._readings)):
            message = f"read lists {len(self._readings)} values, but objectives={values}"
            raise SettingsError(f"{message}; set objectives, or residuals for a fit", "read")
        # All of a job's simulators keep their folders in one place.
        self._job = others[0]._job if others[0] is not self else self._new_job()
        self._home = others[0]._home
        self._warn_of_losses(placeholders.samples(space))
        prepared = copy.copy(self)
        prepared._several = is_objective and values != 1
        vars(prepared).pop("_markers", None)
        return prepared

    def _islands_recipe(self) -> tuple[str, dict[str, Any]]:
        fields = ("command", "templates", "files", "is_vector", "home", "job", "several")
        stored = {name: getattr(self, f"_{name}") for name in fields}
        return f"{__name__}:restored", {**stored, "readings": [tuple(each) for each in self._readings]}

    def what_it_runs(self) -> tuple[list[Any], list[bytes]]:
        """Return for a checkpoint the call, and a digest of the input files."""
        return [self._command, [tuple(each) for each in self._readings]], [self._digest]

    def writes(self, program: str) -> bool:
        """Whether `program` is a path to one of its executable files."""
        _, is_executable = (self._files | self._templates).get(Path(program).as_posix(), (None, False))
        return is_executable and bool(os.path.dirname(program))

    def keeper(self) -> Kept:
        return Kept(self._home, self._job)

    def value(self, params: Mapping[str, Any], folders: dict[bytes, Path]) -> float | list[float]:
        """Evaluate a point. `folders` has its runs so far, so that simulators which differ only in `read` share one."""
        words, templates = self._forms(tuple(params))
        arguments = [form.filled(params) for form in words]
        is_new = self._digest not in folders
        if is_new:
            with launch.preparing():
                folders[self._digest] = Path(tempfile.mkdtemp(prefix="islands-run-"))
        folder = folders[self._digest]
        files = self._files | {
            name: (encoded(form.filled(params), encoding), self._templates[name][1])
            for name, (form, encoding) in templates.items()
        }
        try:
            if is_new:
                self._run(arguments, folder, files)
            texts = {file: self._text(folder, file) for file in {each.file for each in self._readings}}
            values = [value for each in self._readings for value in self._values(texts[each.file], each, files)]
        except ProgramError as error:
            launch.check_room(str(folder), [], "")  # Under a quota, a missing value may be the only sign.
            raise ProgramError(self._failure(str(error), arguments, folder)) from None
        if self._several and not self._is_vector and self._readings[0].after is None:
            reading.check_several(values, self.name)
        return values if self._is_vector or len(values) > 1 else values[0]

    # ---- Inside

    @functools.cached_property
    def _digest(self) -> bytes:
        return hashlib.sha256(plain.dumps([self._command, self._templates, self._files])).digest()

    @functools.cached_property
    def _markers(self) -> dict[Reading, Marker]:
        return {each: Marker(each.after) for each in self._readings if each.after is not None}

    def _new_job(self) -> str:
        program = re.sub(r"[^\w.-]", "_", os.path.basename(self._command[0]))[:40]
        return f"{program}-{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(2)}"

    def _forms(self, names: tuple[str, ...]) -> tuple[list[Form], dict[str, tuple[Form, str]]]:
        """Return the forms of the command's words, and of each template with its encoding."""
        if (made := vars(self).get("_made")) is None or made[0] != names:
            texts = {name: decoded(data or b"") for name, (data, _) in self._templates.items()}
            templates = {name: (Form(text, names), encoding) for name, (text, encoding) in texts.items()}
            made = self._made = names, [Form(word, names, single=True) for word in self._command], templates
        return made[1], made[2]

    def _check(self, names: Sequence[str], space: Space | None) -> set[str]:
        """Refuse mistakes in the placeholders, and return the names of the variables that they fill in."""
        words, templates = self._forms(tuple(names))
        for form in words:
            form.check(space)
        for name, (form, encoding) in templates.items():
            form.check(space, f"the template for {name}")
            labels = [] if space is None else [(names[j], each) for j, each in space.labels.items()]
            for variable, values in labels:
                if variable in dict(form.placeholders) and not _fits("".join(values), encoding):
                    message = f"the template for {name} is not in UTF-8, and cannot hold the choices of {variable}"
                    raise SettingsError(f"{message}; save it as UTF-8", "templates")
        return {each.name for form in (*words, *(form for form, _ in templates.values())) for each in form.placeholders}

    def _warn_of_losses(self, samples: Mapping[str, Sequence[Any]]) -> None:
        words, templates = self._forms(tuple(samples))
        for form in words:
            form.warn_of_losses(samples)
        for name, (form, _) in templates.items():
            form.warn_of_losses(samples, f"the template for {name}")

    def _run(self, arguments: list[str], folder: Path, files: inputs.Files) -> None:
        with launch.preparing(folder):
            inputs.write(files | dict.fromkeys((OUTPUT, ERRORS), (b"", False)), folder)
        for name in self._files.keys() - self._templates.keys():
            # So that a result which came along from an earlier run is not taken for this one's.
            with contextlib.suppress(OSError):
                os.utime(folder / name, (_LONG_AGO, _LONG_AGO))
        program = os.path.normpath(folder / arguments[0]) if os.path.dirname(arguments[0]) else arguments[0]
        with open(folder / OUTPUT, "w+b") as output, open(folder / ERRORS, "w+b") as log:
            if fault := launch.run([program, *arguments[1:]], str(folder), b"", output, log, is_scratch=True):
                raise ProgramError(fault)

    def _text(self, folder: Path, file: str | None) -> str:
        path = folder / (OUTPUT if file is None else inputs.inside(file, "read"))
        try:
            if not path.is_file() or (status := path.stat()).st_mtime == _LONG_AGO:
                raise ProgramError(f"did not write {path.name}")
            if status.st_size > launch.MOST_OUTPUT_BYTES:
                raise ProgramError(f"wrote more than the limit of {launch.MOST_OUTPUT_BYTES >> 20} MiB to {file}")
            return decoded(path.read_bytes())[0]
        except OSError as error:
            raise ProgramError(f"left {path.name} unreadable: {error.strerror}") from None

    def _values(self, text: str, where: Reading, files: inputs.Files) -> list[float]:
        """Read the values in `text`, leaving out what the input file of the same name held before the run."""
        name, new = (where.file or "").rpartition("/")[2], text
        for path, (data, _) in files.items():
            if data and path.rpartition("/")[2] == name:
                new = min(new, reading.added(text, decoded(data)[0]), key=len)
        try:
            return reading.last_line(new) if where.after is None else [self._markers[where].number(new)]
        except ProgramError as error:
            place = where.file if len(new) == len(text) else f"what it added to {where.file}, which came with the files"
            raise ProgramError(f"{error} (in {place})" if place else str(error)) from None

    def _failure(self, fault: str, arguments: list[str], folder: Path) -> str:
        lines = [fault if fault.startswith("cannot start") else f"{self.name} {fault}"]
        for file, stream in (ERRORS, "error"), (OUTPUT, "output"):
            with contextlib.suppress(OSError), open(folder / file, "r+b") as text:
                if len(lines) == 1 and (end := launch.tail(text)):
                    lines = [f"{lines[0]}; its standard {stream} ends:", end]
                if text.seek(0, os.SEEK_END) > launch.MOST_OUTPUT_BYTES:
                    text.truncate(1 << 20)
        for word in arguments[1:]:
            if os.path.isfile(os.path.join(self._home, word)) and not os.path.exists(folder / word):
                lines.append(f"{word} is not in the run's folder: add it to files.")
        try:
            kept = self.keeper().failure(folder)
        except OSError as error:
            lines.append(f"Its folder was not kept in {self.kept}: {error.strerror or error}.")
        else:
            lines.append(f"Its folder is kept on {socket.gethostname()}. To run it again:")
            lines.append(launch.to_paste(str(kept), arguments))
        return "\n".join(lines)


def restored(readings: list[tuple[str | None, str | None]], **fields: Any) -> Simulator:
    """Rebuild a `Simulator` on a worker. Stored jobs refer to this by name and keywords."""
    simulator = Simulator.__new__(Simulator)
    vars(simulator).update({f"_{name}": value for name, value in fields.items()})
    simulator._readings = [Reading(*each) for each in readings]
    return simulator


def _words(command: Any) -> list[str]:
    with contextlib.suppress(ValueError):
        command = launch.split(command) if isinstance(command, str) else command
    kinds = (str, int, float, os.PathLike)
    is_list = isinstance(command, list | tuple) and all(isinstance(word, kinds) for word in command)
    words = [str(word) for word in command] if is_list else []
    if not words or not words[0] or any("\0" in word for word in words):
        raise SettingsError(
            f'command must be a list of words, such as ["./simulate", "-b"], not {command!r}', "command"
        )
    if operator := next((word for word in words if word in ("|", "<", ">", ">>", "2>", "&&")), None):
        message = f"command has {operator!r}, but no shell runs it"
        raise SettingsError(f'{message}; write it as ["sh", "-c", "the whole line"]', "command")
    return [os.path.expanduser(words[0]), *words[1:]]


def _reading(given: Any) -> Reading:
    table = {} if given is None else {"after": given} if isinstance(given, str) else given
    if not isinstance(table, Mapping):
        raise SettingsError(f"read must be a table with after, file or both, or a list of them, not {given!r}", "read")
    for key in table.keys() - set(Reading._fields):
        raise SettingsError(f"read has the unknown key {key!r}; {checks.suggestion(key, Reading._fields)}", "read")
    after, file = table.get("after"), table.get("file")
    if after is not None and not (isinstance(after, str) and after.strip()):
        raise SettingsError(f"read: after must be the text that comes before the number, not {after!r}", "read")
    return Reading(after, None if file is None else inputs.inside(file, "read"))


def _fits(text: str, encoding: str) -> bool:
    try:
        encoded(text, encoding)
    except UnicodeEncodeError:
        return False
    return True
