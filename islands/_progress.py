"""Live progress on standard error."""

import sys
import time
from typing import Self

from islands._status import JobStatus

_LINE_SECONDS = 5.0


class ProgressDisplay:
    def __enter__(self) -> Self:
        self._printed = time.monotonic()
        return self

    def __exit__(self, *_: object) -> None:
        sys.stderr.flush()

    def update(self, status: JobStatus) -> None:
        if status.ended or time.monotonic() - self._printed >= _LINE_SECONDS:
            self._printed = time.monotonic()
            print(f"{status.fraction:4.0%}  {status.nfev:,} evaluations  best {status.fun:.8g}", file=sys.stderr)
