"""The list of commands, and the two that run until they are stopped: `broker` and `worker`."""

import logging
from pathlib import Path
from typing import Annotated

import typer

import islands
from islands.api.services import MOST_WORKERS, run_broker, run_workers
from islands.cli import jobs

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"islands {islands.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Distributed Differential Evolution. Start with: islands run JOB.toml

    Results go to standard output, progress and logs to standard error.
    Exit status: 0 done, 1 failed or without success, 2 bad input.
    """


def broker(
    state: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the jobs, the keys and cluster.json.")],
    bind: Annotated[
        str | None,
        typer.Option(metavar="tcp://HOST:PORT", help="Where to listen; by default, loopback only."),
    ] = None,
    advertise: Annotated[
        str | None, typer.Option(metavar="HOST", help="The name or address that cluster.json gives for us.")
    ] = None,
    lease_seconds: Annotated[
        float, typer.Option(min=1, max=3600, help="A worker that is silent this long loses its islands.")
    ] = 10.0,
) -> None:
    """Run a broker, and write DIR/cluster.json for workers and clients."""
    log = _log_as("broker")
    run_broker(state, bind, advertise, lease_seconds, lambda file, address: log.info("at %s; wrote %s", address, file))


def worker(
    file: Annotated[
        Path,
        typer.Argument(
            envvar=jobs.CLUSTER_VARIABLE, help="The broker's cluster.json; if it is not there yet, we wait."
        ),
    ],
    count: Annotated[
        int | None,
        typer.Option("-n", "--processes", min=1, max=MOST_WORKERS, help="How many; by default, one a core."),
    ] = None,
    allow: Annotated[
        list[str] | None,
        typer.Option(metavar="MODULE", help="Run only objectives from this module, and no pickles. Repeatable."),
    ] = None,
) -> None:
    """Run island processes for a broker, and restart any that die."""
    _log_as("worker")
    raise typer.Exit(run_workers(file, count, allow or ()))


def _log_as(role: str) -> logging.Logger:
    logging.basicConfig(format=f"islands {role}: %(message)s")
    logging.getLogger("islands").setLevel(logging.INFO)
    return logging.getLogger(f"islands.{role}")


for command in (
    jobs.run,
    jobs.plot,
    broker,
    worker,
    jobs.submit,
    jobs.status,
    jobs.watch,
    jobs.result,
    jobs.cancel,
    jobs.remove,
):
    app.command()(command)
