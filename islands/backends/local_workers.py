"""The supervisor of a `LocalCluster` or a Dask worker: it ends with its parent, and takes the keys along."""

import contextlib
import os
import shutil
from pathlib import Path

from islands.support import processes
from islands.worker.supervisor import Supervisor


def main(connection_file: str, count_file: str, reason_file: str) -> None:
    def count() -> int:
        try:
            return os.stat(count_file).st_size
        except OSError:
            return 0

    supervisor, is_orphaned = Supervisor(connection_file, count), processes.watch_parent()
    try:
        status = supervisor.run(until=is_orphaned)
        if supervisor.failure:
            with contextlib.suppress(OSError):
                Path(reason_file).write_text(supervisor.failure, "utf-8")
    finally:
        if is_orphaned():
            shutil.rmtree(Path(connection_file).parent, ignore_errors=True)
    os._exit(status)  # The caller is waiting, and taking numba's modules apart is slow.
