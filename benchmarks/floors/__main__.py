import sys

from benchmarks.floors.command import main

if __name__ == "__main__":
    try:
        from benchmarks.floors.rows import ROWS
    except ModuleNotFoundError as error:
        sys.exit(f"{error}: `make bench-setup` installs the packages that the rows need")
    sys.exit(main(ROWS))
