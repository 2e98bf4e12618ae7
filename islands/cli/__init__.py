"""The `islands` command. Internal; each command imports what it needs, so that `--help` is quick."""


def main() -> None:
    from islands.cli import output

    with output.plain_messages():
        from islands.cli.app import app

        app(prog_name="islands")
