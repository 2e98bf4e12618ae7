"""The `islands` command. Internal; imports no numba."""


def main() -> None:
    from islands.cli.app import app

    app(prog_name="islands")
