"""Timing, peak memory, the released commit, and peers in an environment of their own."""

import atexit
import functools
import io
import json
import os
import platform
import resource
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
import venv
from pathlib import Path

import numpy as np

HERE = Path(__file__).resolve().parent
OUTPUT = HERE / "output"
PEER_PACKAGES = ["pennylane", "povm-toolbox", "tencirpauli"]
FIRST_RELEASE, LAST_RELEASE = "7926057", "8bfabe0"


def timed(function, repeats=1):
    """The function's result and its shortest wall time in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return result, min(times)


def peak_megabytes():
    """The largest resident size that this process has had."""
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would report the parent's peak after a fork
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def in_fresh_process(script, *arguments, **environment):
    """Run a script with this Python, so that its peak memory is its own. Returns its last line as JSON."""
    return _last_json([sys.executable, str(script), *map(str, arguments)], environment)


@functools.cache
def released_checkout(commit=LAST_RELEASE):
    """A folder that holds a released commit until this process ends.

    Run a script under it with `in_fresh_process(script, PYTHONPATH=str(released_checkout()))`.
    """
    folder = Path(tempfile.mkdtemp(prefix="labshadow-released-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    archive = subprocess.run(["git", "archive", commit], cwd=HERE.parent, check=True, stdout=subprocess.PIPE)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


def peer_python():
    """The peers' interpreter: LABSHADOW_PEER_PYTHON, or an environment that is made on first use."""
    if "LABSHADOW_PEER_PYTHON" in os.environ:
        return os.environ["LABSHADOW_PEER_PYTHON"]
    folder = HERE.parent / ".venv-peers"
    python = folder / ("Scripts" if os.name == "nt" else "bin") / "python"
    if not (folder / "ready").exists():
        venv.create(folder, with_pip=True)
        subprocess.run([python, "-m", "pip", "install", "-q", *PEER_PACKAGES], check=True)
        (folder / "ready").touch()
    return str(python)


def run_peer(script, *arguments, **arrays):
    """Run benchmarks/peers/<script> with the path of an npz of `arrays`. Returns its last line as JSON."""
    with tempfile.TemporaryDirectory() as folder:
        inputs = Path(folder, "inputs.npz")
        np.savez(inputs, **arrays)
        return _last_json(
            [peer_python(), str(HERE / "peers" / script), str(inputs), *map(str, arguments)], {}
        )


def _last_json(command, environment):
    done = subprocess.run(
        command, check=True, stdout=subprocess.PIPE, text=True, env={**os.environ, **environment}
    )
    return json.loads(done.stdout.splitlines()[-1])


def describe_machine():
    """One line for the head of a report."""
    return f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, NumPy {np.__version__}"
