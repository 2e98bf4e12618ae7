"""The commands, gathered."""

import typer

from islands.cli import services

app = typer.Typer(
    help="Distributed Differential Evolution.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.command()(services.broker)
app.command()(services.worker)
