"""The commands, gathered."""

from typing import Annotated

import typer

import islands
from islands.cli import jobs, services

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


for command in (
    jobs.run,
    jobs.plot,
    services.broker,
    services.worker,
    jobs.submit,
    jobs.status,
    jobs.watch,
    jobs.result,
    jobs.cancel,
    jobs.remove,
):
    app.command()(command)
