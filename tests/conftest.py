import os
import signal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import islands

# CI draws the same examples every time. `python -m tests.laws` draws fresh ones.
_PATIENT = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck), "print_blob": True}
settings.register_profile("repeatable", derandomize=True, **_PATIENT)
settings.register_profile("fresh", derandomize=False, **_PATIENT)
settings.load_profile(os.environ.get("ISLANDS_EXAMPLES", "repeatable"))


@pytest.fixture(scope="session", autouse=True)
def ctrl_c_interrupts():
    """A shell starts background commands with SIGINT ignored, and their children inherit that."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="module")
def cluster():
    with islands.LocalCluster(workers=2) as running:
        yield running


@pytest.fixture
def nist_dir():
    folder = os.environ.get("ISLANDS_NIST_DIR")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set ISLANDS_NIST_DIR to a folder of NIST's nonlinear regression files")
    return Path(folder).resolve()
