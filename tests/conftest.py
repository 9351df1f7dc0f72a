"""Fixtures for every test, and the confinement of LSL to this machine."""

import atexit
import os
import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.support import Mosquitto, confine_lsl

_lsl_folder = tempfile.mkdtemp(prefix="cardioresp-lsl-")
atexit.register(shutil.rmtree, _lsl_folder, ignore_errors=True)
confine_lsl(Path(_lsl_folder))
os.environ["TZ"] = "UTC"

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """One more than the cores, since tests of brokers, streams and terminals mostly wait."""
    return (os.cpu_count() or 1) + 1


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """With CARDIORESP_NO_SKIPS set, as in CI, a skipped test is a failed one."""
    report = yield
    if report.skipped and os.environ.get("CARDIORESP_NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"not allowed to skip: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def data():
    """The folder of real recordings."""
    folder = os.environ.get("CARDIORESP_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set CARDIORESP_DATA to the folder of real recordings")
    return Path(folder).resolve()


@pytest.fixture
def mosquitto(tmp_path):
    """A running Mosquitto on a free loopback port."""
    if Mosquitto.program() is None:
        pytest.skip("Mosquitto is not installed")
    with Mosquitto(tmp_path / "mosquitto") as broker:
        yield broker
