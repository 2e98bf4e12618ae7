"""An external program as an objective or a constraint. Stored jobs refer to `Program` by name and keywords."""

import contextlib
import hashlib
import os
import shlex
import tempfile
from collections.abc import Sequence
from typing import Any

from islands.evaluation.simulator import launch, placeholders, reading
from islands.evaluation.simulator.launch import ProgramError
from islands.evaluation.simulator.placeholders import Form, shown
from islands.problem.space import Space

_OUTPUT_BYTES = 1 << 20


class Program:
    """A function that runs `command` once for each point, without a shell, and reads the last line that it prints.

    The values replace each "{name}" in the command, or follow it if it has none. They are also its standard input.
    With `several`, it must print more than one value.
    """

    def __init__(
        self, command: Sequence[str], folder: str, names: Sequence[str], integers: Sequence[int], several: bool = False
    ) -> None:
        self._several = several
        self._command, self._folder, self._names, self._integers = list(command), folder, list(names), set(integers)
        self._forms = [Form(word, names, double=False, single=True) for word in command]
        self.placed = {each.name for form in self._forms for each in form.placeholders}
        self.name = shlex.join(command)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Rebuild the program from its keywords, since the first release pickled other attributes beside them."""
        Program.__init__(self, state["_command"], state["_folder"], state["_names"], state["_integers"])
        self._several = state.get("_several", False)

    def _islands_recipe(self) -> tuple[str, dict[str, Any]]:
        return f"{__name__}:Program", {
            "command": self._command,
            "folder": self._folder,
            "names": self._names,
            "integers": sorted(self._integers),
            **({"several": True} if self._several else {}),
        }

    def check(self, space: Space) -> None:
        for form in self._forms:
            form.check(space)
            form.warn_of_losses(placeholders.samples(space))

    def what_it_runs(self) -> tuple[list[Any], list[bytes]]:
        """Return for a checkpoint the call, without its folder, and digests of the files that the command names."""
        digests = []
        for word in self._command:
            path = os.path.join(self._folder, word)
            if os.path.isfile(path):
                with contextlib.suppress(OSError), open(path, "rb") as file:
                    digests.append(hashlib.file_digest(file, "sha256").digest())
        return [self._command, self._names, sorted(self._integers)], digests

    def __call__(self, x: Sequence[Any]) -> float | list[float]:
        values = [int(value) if j in self._integers else value for j, value in enumerate(x)]
        words = [shown(value) for value in values]
        if self.placed:
            by_name = dict(zip(self._names, values, strict=True))
            arguments = [form.filled(by_name) for form in self._forms]
        else:
            arguments = [*self._command, *words]
        found = self._run(arguments, " ".join(words))
        if self._several:
            reading.check_several(found, self.name)
        return found[0] if len(found) == 1 else found

    def _run(self, arguments: list[str], line: str) -> list[float]:
        # A worker on another machine may lack the folder; the program is then looked for in the worker's own.
        folder = self._folder if os.path.isdir(self._folder) else os.getcwd()
        if os.path.dirname(arguments[0]):
            arguments[0] = os.path.normpath(os.path.join(folder, arguments[0]))
        with contextlib.ExitStack() as stack:
            with launch.preparing():
                output, log = (stack.enter_context(tempfile.TemporaryFile()) for _ in range(2))
            if (fault := launch.run(arguments, folder, f"{line}\n".encode(), output, log)) is None:
                try:
                    end = launch.tail(output, _OUTPUT_BYTES)
                    # Unless a line starts in it, it may start in the middle of the last one.
                    return reading.last_line(end if "\n" in end else launch.tail(output, launch.MOST_OUTPUT_BYTES))
                except ProgramError as error:
                    fault = str(error)
            errors = launch.tail(log)
        again = launch.to_paste(folder, arguments, line)
        errors = errors and f"; its standard error ends:\n{errors}"
        raise ProgramError(f"{self.name} {fault}{errors}\nTo run it again: {again}")
