"""The `islands` command. Internal; each command imports what it needs, so that `--help` is quick."""


def main() -> None:
    from islands.cli import output
    from islands.cli.app import app

    with output.plain_messages():
        app(prog_name="islands")
