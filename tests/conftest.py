import gc
import os

# Tests run side by side, and small products gain nothing from threads that spin.
for _name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(_name, "1")

import pytest
from hypothesis import settings

from loopback import block_other_hosts

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")
os.environ["MPLBACKEND"] = "Agg"


def pytest_addoption(parser):
    parser.addoption("--real-device", help="Run only the smoke test, on this IBM device. It uses QPU time.")


def pytest_configure(config):
    if not config.getoption("--real-device"):
        block_other_hosts()


def pytest_collection_modifyitems(config, items):
    if config.getoption("--real-device"):
        items[:] = [item for item in items if item.name == "test_real_device"]


def pytest_collection_finish():
    gc.freeze()  # the collector would walk all of torch and Qiskit again and again


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty working directory."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def command(here, capsys):
    """Runs the command line in this process, and gives its status, output and errors."""
    from labshadow.cli.main import main

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run
