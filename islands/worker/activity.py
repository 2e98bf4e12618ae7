"""A page of shared memory in which a worker tells its supervisor what it is doing.

The supervisor can read it while user code holds the worker's GIL, and after a crash.
"""

import mmap
import secrets
import struct
import sys
import tempfile
from typing import Any, NamedTuple

_LAYOUT = struct.Struct("qq?")
# After the reading come two flags, then text.
_HAS_STARTED, _WANTS_PROPOSER, _FAILURE = range(_LAYOUT.size, _LAYOUT.size + 3)
_BYTES = 4096


class Sighting(NamedTuple):
    lease: int  # the one being worked on, or 0
    serial: int  # changes with every slice
    is_loading: bool


class Activity:
    def __init__(self, handle: str | None = None) -> None:
        """Make a page, or with its `handle` attach to the parent's."""
        self.spawn_options: dict[str, Any] = {}
        self._serial = 0
        if sys.platform == "win32":
            self.handle = handle or f"islands-{secrets.token_hex(8)}"
            self._memory = mmap.mmap(-1, _BYTES, tagname=self.handle)
        else:
            if handle is None:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115 - open for as long as this object lives
                self._file.truncate(_BYTES)
            self.handle = handle or str(self._file.fileno())
            self._memory = mmap.mmap(int(self.handle), _BYTES)
            self.spawn_options["pass_fds"] = [int(self.handle)]

    # ---- For the worker

    def write(self, lease: int, is_loading: bool = False) -> None:
        self._serial += 1
        _LAYOUT.pack_into(self._memory, 0, lease, self._serial, is_loading)

    def note_start(self) -> None:
        self._memory[_HAS_STARTED] = True

    def ask_for_proposer(self) -> None:
        self._memory[_WANTS_PROPOSER] = True

    def give_up(self, reason: str) -> None:
        """Tell the supervisor why starting another process would not help."""
        text = reason.encode(errors="backslashreplace")[: _BYTES - _FAILURE]
        self._memory[_FAILURE : _FAILURE + len(text)] = text

    # ---- For the supervisor

    def clear(self) -> None:
        self._memory[:] = bytes(_BYTES)

    def read(self) -> Sighting:
        return Sighting(*_LAYOUT.unpack_from(self._memory))

    @property
    def has_started(self) -> bool:
        return bool(self._memory[_HAS_STARTED])

    @property
    def failure(self) -> str:
        return self._memory[_FAILURE:].rstrip(b"\0").decode(errors="ignore")

    def take_request_for_proposer(self) -> bool:
        if wanted := bool(self._memory[_WANTS_PROPOSER]):
            self._memory[_WANTS_PROPOSER] = False
        return wanted
