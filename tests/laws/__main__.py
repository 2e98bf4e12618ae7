"""`python -m tests.laws MINUTES`: the laws and the readers' properties on fresh seeds, until one fails."""

import os
import subprocess
import sys
import time
from pathlib import Path

TESTS = Path(__file__).parent.parent


def main(minutes):
    deadline, rounds = time.monotonic() + 60 * minutes, 0
    command = [sys.executable, "-m", "pytest", "-q", "-n", "2", "--timeout", "0", TESTS / "laws", TESTS / "fuzz"]
    while time.monotonic() < deadline:
        if status := subprocess.run(command, env=os.environ | {"ISLANDS_EXAMPLES": "fresh"}).returncode:
            return status
        rounds += 1
    print(f"no law was broken in {rounds} rounds")
    return 0


if __name__ == "__main__":
    sys.exit(main(float(sys.argv[1]) if len(sys.argv) > 1 else 20))
