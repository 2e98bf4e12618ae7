"""Ctrl-C and SIGTERM during `minimize`, delivered only where they leave every island whole."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from types import CodeType, FrameType
from typing import Any, Self


class Interrupts:
    """Both signals arrive as KeyboardInterrupt. After SIGTERM, leaving the block ends the process as usual."""

    def __init__(self, catch_termination: bool) -> None:
        self._defaults: dict[signal.Signals, Any] = {signal.SIGINT: signal.default_int_handler}
        if catch_termination:
            self._defaults[signal.SIGTERM] = signal.SIG_DFL
        self._deferring = self._pending = self._terminated = False
        self._interruptible: set[CodeType] = set()

    def __enter__(self) -> Self:
        in_main_thread = threading.current_thread() is threading.main_thread()
        self._defaults = {
            number: default
            for number, default in self._defaults.items()
            if in_main_thread and signal.getsignal(number) is default
        }
        for number in self._defaults:
            signal.signal(number, self._on_signal)
        return self

    def __exit__(self, *_: object) -> None:
        for number, default in self._defaults.items():
            signal.signal(number, default)
        if self._terminated:
            signal.raise_signal(signal.SIGTERM)

    @contextlib.contextmanager
    def deferred(self) -> Iterator[None]:
        """A first signal waits for `raise_if_pending` or the block's end, but see `allow_inside`."""
        self._deferring = True
        try:
            yield
        finally:
            self._deferring = False
        self.raise_if_pending()

    def allow_inside(self, *functions: Callable[..., Any]) -> None:
        """Defer no signal while one of these functions runs. They may take long, and must change no island."""
        self._interruptible.update(function.__code__ for function in functions)

    def raise_if_pending(self) -> None:
        if self._pending:
            self._pending = False
            raise KeyboardInterrupt

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        self._terminated |= number == signal.SIGTERM
        impatient, self._pending = self._pending, True
        while frame is not None and frame.f_code not in self._interruptible:
            frame = frame.f_back
        if impatient or not self._deferring or frame is not None:
            self.raise_if_pending()
