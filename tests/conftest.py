import os
from pathlib import Path

import pytest
from hypothesis import settings

from analysis.tracking.client import prepare_environment
from fairneg.system.garbage_collection import collect_less_often

prepare_environment()  # Some tests import MLflow before any of our code has turned telemetry off.
collect_less_often()
# Ray lowers its workers' priority, which starves them while other tests run.
os.environ.setdefault("RAY_worker_niceness", "0")
# Triton reads this when it is imported. `make test-gpu` sets it to 0.
os.environ.setdefault("TRITON_INTERPRET", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """Files that start Ray are the slowest. They go first, so that the workers end together."""
    slow = {item.path for item in items if item.get_closest_marker("ray")}
    items.sort(key=lambda item: item.path not in slow)


def pytest_terminal_summary(terminalreporter):
    """Say when this machine's arithmetic keeps the release tests from comparing bit for bit."""
    reports = terminalreporter.getreports("passed")
    if any(report.nodeid.startswith("tests/release/test_training") for report in reports):
        from tests.release.arithmetic import rounds_as_recorded

        how = "bit for bit" if rounds_as_recorded() else "only within tolerances on this CPU"
        terminalreporter.write_line(f"Released results were compared {how}.")


@pytest.fixture(scope="session")
def real_data():
    """The folder with MovieLens and Amazon files, which may not be redistributed."""
    folder = os.environ.get("FAIRNEG_TEST_DATA")
    if not folder or not (Path(folder) / "ml-1m").is_dir():
        pytest.skip("set FAIRNEG_TEST_DATA to a folder that holds ml-1m/ and the Amazon subsets")
    return Path(folder).resolve()
