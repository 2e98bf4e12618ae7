"""The commands that start, follow and show jobs."""

import contextlib
import math
import os
import re
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import islands
from islands.api.services import MOST_WORKERS, check_connection_file
from islands.cli.output import BAD_INPUT, Output, check_writable, fail, say, stdout_kept_clean
from islands.support.errors import IslandsError, WaitTimeout

if TYPE_CHECKING:
    from islands.api.client import Job
    from islands.results.base import BaseResult

CLUSTER_VARIABLE = "ISLANDS_CLUSTER"
_FILE_SECONDS = 2.0
_ID = re.compile(r"[\w-]{1,64}", re.ASCII)


def _checked_count(given: float | None) -> float | None:
    if given is not None and not (1 <= given <= 2**60 and given.is_integer()):
        fail(f"--max-evals must be a whole number of at least 1, such as 5000 or 1e6, not {given:g}", BAD_INPUT)
    return given


def _checked_seconds(given: float | None) -> float | None:
    if given is not None and not 0 < given < math.inf:
        fail(f"--max-time must be a number of seconds above 0, not {given:g}", BAD_INPUT)
    return given


def _checked_id(given: str | None) -> str | None:
    if given is not None and not _ID.fullmatch(given.strip()):
        fail(f"{given!r} is not a job's id; `islands submit` prints one, and `islands status` lists them", BAD_INPUT)
    return given and given.strip()


JobPath = Annotated[Path, typer.Argument(metavar="JOB.toml", help="The job file.")]
JobId = Annotated[str, typer.Argument(metavar="ID", callback=_checked_id, help="A job's id, or enough of its start.")]
Source = Annotated[str, typer.Argument(metavar="RESULT.json|ID", help="A saved result, or a job on a cluster.")]
Cluster = Annotated[
    Path | None, typer.Option(metavar="FILE", help=f"The broker's cluster.json; by default, ${CLUSTER_VARIABLE}.")
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Csv = Annotated[bool, typer.Option("--csv", help="Print every evaluation, or a front's points, as CSV.")]
Seed = Annotated[int | None, typer.Option(metavar="N", min=0, max=2**64 - 1, help="In place of the file's seed.")]
MaxEvals = Annotated[
    float | None, typer.Option(metavar="N", callback=_checked_count, help="In place of the file's max_evals.")
]
MaxTime = Annotated[
    float | None, typer.Option(metavar="SECONDS", callback=_checked_seconds, help="In place of the file's max_time.")
]
Save = Annotated[Path | None, typer.Option(metavar="FILE", help="Also save the result there, as JSON.")]


def run(
    file: JobPath,
    workers: Annotated[
        int | None,
        typer.Option(metavar="N", min=0, max=MOST_WORKERS, help="Local processes; by default, one a core."),
    ] = None,
    cluster: Cluster = None,
    seed: Seed = None,
    max_evals: MaxEvals = None,
    max_time: MaxTime = None,
    as_json: Json = False,
    as_csv: Csv = False,
    save: Save = None,
    quiet: Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress.")] = False,
) -> None:
    """Run a job file and print its result."""
    from islands.cli.job_file import JobFile

    if workers is not None and cluster is not None:
        fail("give --workers or --cluster, not both: a cluster has its own workers", BAD_INPUT)
    output = Output(as_json, as_csv, save, source=file)
    job = JobFile(file)
    job.override({"seed": seed, "max_evals": max_evals, "max_time": max_time})
    if as_csv:
        job.setdefault("record", True)
    backend: dict[str, Any] = job.backend
    if workers is not None or cluster is not None:
        backend = {"workers": workers} if cluster is None else {"cluster": cluster}
    elif not backend and os.environ.get(CLUSTER_VARIABLE):
        say(f"running on ${CLUSTER_VARIABLE}, {os.environ[CLUSTER_VARIABLE]}")
        backend = {"cluster": None}
    if "cluster" in backend:
        backend = {"cluster": _connection_file(backend["cluster"])}

    def solve() -> "BaseResult":
        with stdout_kept_clean(), job.opened(remote="cluster" in backend) as keywords:
            keywords["progress"] = not quiet and keywords.get("progress", True)
            try:
                found: BaseResult = islands.minimize(**keywords, **backend)
            finally:
                if job.simulators and (kept := job.simulators[0].kept).is_dir() and not quiet:
                    say(f"the simulator's folders are kept in {kept}")
            return found

    output.report(solve)


def submit(
    file: JobPath, cluster: Cluster = None, seed: Seed = None, max_evals: MaxEvals = None, max_time: MaxTime = None
) -> None:
    """Queue a job file on a cluster and print its id."""
    from islands.cli.job_file import JobFile

    job = JobFile(file)
    job.override({"seed": seed, "max_evals": max_evals, "max_time": max_time})
    connection = _connection_file(cluster or job.backend.get("cluster"))
    if job.drop_checkpoint():
        say("checkpoint is for `islands run`; the broker saves a submitted job itself")
    with stdout_kept_clean(), job.opened(remote=True) as keywords, _client(connection) as client:
        submitted = client.submit(**keywords)
    print(submitted.id)


def status(
    job_id: Annotated[
        str | None, typer.Argument(metavar="ID", callback=_checked_id, help="A job to show, with its islands.")
    ] = None,
    cluster: Cluster = None,
    as_json: Json = False,
) -> None:
    """Show a cluster's workers and jobs, or one job."""
    from islands.cli import listing

    with _client(cluster) as client:
        found = client.status() if job_id is None else client.job(job_id).status()
    print(listing.as_json(found) if as_json else listing.as_text(found))


def watch(
    job_id: JobId, cluster: Cluster = None, as_json: Json = False, as_csv: Csv = False, save: Save = None
) -> None:
    """Follow a job's progress, then print its result."""
    from islands.results.progress import ProgressDisplay

    def follow(job: "Job") -> "BaseResult":
        with ProgressDisplay() as display:
            for each in job.watch():
                display.update(each)
        return job.result()

    _await(follow, job_id, cluster, Output(as_json, as_csv, save))


def result(
    source: Source,
    cluster: Cluster = None,
    as_json: Json = False,
    as_csv: Csv = False,
    save: Save = None,
    timeout: Annotated[
        float | None, typer.Option(metavar="SECONDS", min=0, help="Then print the best point so far, and fail.")
    ] = None,
) -> None:
    """Wait for a job to end and print its result, or print a saved one."""

    def wait(job: "Job") -> "BaseResult":
        if timeout is None and not (now := job.status()).ended:
            say(f"job {job.id} is {now.state}; waiting for it to end")
        return job.result(timeout)

    if _is_job(source, cluster):
        _await(wait, source.strip(), cluster, Output(as_json, as_csv, save))
    else:
        Output(as_json, as_csv, save, Path(source)).report(lambda: _load(source))


def cancel(job_id: JobId, cluster: Cluster = None) -> None:
    """Stop a job. Its best point stays to be had."""
    with _client(cluster) as client:
        job = client.job(job_id)
        if job.status().ended:
            say(f"job {job.id} had already ended")
        else:
            job.cancel()
            say(f"cancelled job {job.id}; `islands result {job.id}` prints its best point")


def remove(job_id: JobId, cluster: Cluster = None) -> None:
    """Delete an ended job and its result from the broker."""
    with _client(cluster) as client:
        job = client.job(job_id)
        job.remove()
    say(f"removed job {job.id}")


def plot(
    source: Source,
    cluster: Cluster = None,
    save: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A .png, .svg or .pdf file; by default, RESULT.png or ID.png.")
    ] = None,
) -> None:
    """Draw a result, or a job so far."""
    found: Any
    if _is_job(source, cluster):
        with _client(cluster) as client:
            job = client.job(source.strip())
            found, source = job.so_far(), job.id
    else:
        found = _load(source)
    picture = save or Path(f"{os.path.splitext(source)[0]}.png")
    if picture.suffix.lower() not in (".png", ".svg", ".pdf", ".jpg", ".jpeg"):
        fail(f"cannot save a picture as {picture}: end its name in .png, .svg or .pdf", BAD_INPUT)
    check_writable(picture, source=Path(source))
    found.plot(picture)
    print(picture)


def _is_job(source: str, cluster: Path | None) -> bool:
    """Say whether `source` is a job's id. A file of that name wins, unless the command line names a cluster."""
    if not _ID.fullmatch(source.strip()):
        return False
    return cluster is not None or (not os.path.isfile(source) and bool(os.environ.get(CLUSTER_VARIABLE)))


def _load(source: str) -> "BaseResult":
    from islands.results.base import load_any

    try:
        return load_any(source)
    except OSError as error:
        advice = f"; for a job, name the broker's cluster.json with --cluster FILE, or in {CLUSTER_VARIABLE}"
        fail(f"cannot read {source}: {error.strerror}{advice * bool(_ID.fullmatch(source))}", BAD_INPUT)
    except IslandsError as error:
        fail(f"{error}; `islands run --save` writes one", BAD_INPUT)


def _connection_file(given: Path | None) -> Path:
    name = given or os.environ.get(CLUSTER_VARIABLE)
    if not name:
        fail(f"name the broker's cluster.json with --cluster FILE, or in {CLUSTER_VARIABLE}", BAD_INPUT)
    # Scripts start a broker and use it in the next line.
    deadline = time.monotonic() + _FILE_SECONDS
    while not os.path.exists(name) and time.monotonic() < deadline:
        time.sleep(0.05)
    check_connection_file(name)
    return Path(name).absolute()


@contextlib.contextmanager
def _client(cluster: Path | None) -> Iterator["islands.Client"]:
    from islands.backends.channel import UnknownJobError

    try:
        with islands.Client(_connection_file(cluster)) as client:
            yield client
    except UnknownJobError as error:
        fail(f"{error}; `islands status` lists the jobs", BAD_INPUT)


def _await(wait: Callable[["Job"], "BaseResult"], job_id: str, cluster: Path | None, output: Output) -> None:
    """Report the result of a job on a cluster. The job goes on if we stop waiting."""

    def outcome() -> "BaseResult":
        with _client(cluster) as client:
            job = client.job(job_id)
            try:
                return wait(job)
            except KeyboardInterrupt:
                say(f"job {job.id} goes on; `islands cancel {job.id}` stops it")
                return job.so_far()
            except WaitTimeout as error:
                say(error)
                return job.so_far()

    output.report(outcome)
