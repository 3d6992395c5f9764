"""Kernels load late, are cached where that is safe, and are spared where a command is too short for them."""

import gc
import importlib.util
import io
import os
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

import labshadow as ls
from labshadow import _compiler, _jit, _progress
from labshadow._collector import collecting_seldom
from labshadow.estimators.snapshots import term_kernels

posix = pytest.mark.skipif(sys.platform != "linux", reason="Linux's folders and modes")


@pytest.fixture
def new_kernel(here, monkeypatch):
    """Compiles or loads a kernel as a new process would, from the folder "package"."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setenv("NUMBA_CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(here / "user"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    Path("package").mkdir()
    source = here / "package" / "ones.py"
    source.write_text("from labshadow._jit import *\n@kernel\ndef ones(word): return popcount(word)")

    def call():
        _progress.announce.cache_clear()
        spec = importlib.util.spec_from_file_location("ones", source)
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "ones", module)
        spec.loader.exec_module(module)
        assert module.ones(7) == _jit.popcount(7) == 3
        return "loaded" if module.ones.dispatcher.stats.cache_hits else "compiled"

    return call


def cached_in():
    return {file.parts[0] for file in Path().rglob("*.nbi")}


def block(folder):
    """A file in a folder's place. Unlike a mode, it stops root too."""
    Path(folder).touch()


@posix
@pytest.mark.parametrize(
    ("blocked", "shared", "expected"),
    [
        ([], [], {"package"}),
        (["package/__pycache__"], [], {"user"}),
        ([], ["package"], {"user"}),
        (["package/__pycache__", "user"], [], set()),
        (["package/__pycache__"], ["user"], set()),
    ],
)
def test_the_cache_goes_to_the_first_private_folder(new_kernel, blocked, shared, expected):
    for folder in blocked:
        block(folder)
    for folder in shared:
        Path(folder).mkdir(exist_ok=True)
        Path(folder).chmod(0o777)
    assert [new_kernel(), new_kernel()] == ["compiled", "loaded" if expected else "compiled"]
    assert cached_in() == expected


@posix
def test_a_sticky_folder_protects_only_ones_own_folders(here, monkeypatch):
    (own := here / "sticky" / "own").mkdir(parents=True)
    own.parent.chmod(0o1777)
    assert _compiler.is_private(own)
    assert not _compiler.is_private(own.parent)
    if os.getuid() == 0:
        os.chown(own, 12345, -1)
    else:
        monkeypatch.setattr(os, "getuid", lambda: 0)
    assert not _compiler.is_private(own)


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
def test_a_damaged_cache_is_replaced(new_kernel, ending):
    new_kernel()
    next(Path().rglob(f"*.{ending}")).write_bytes(b"cut")
    assert [new_kernel(), new_kernel()] == ["compiled", "loaded"]


def test_a_full_disk_costs_only_the_cache(new_kernel, monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "replace", full)
    assert [new_kernel(), new_kernel()] == ["compiled", "compiled"]


@pytest.mark.parametrize("terminal", [True, False])
def test_compiling_is_announced_once_and_on_a_terminal_only(new_kernel, monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    new_kernel()
    assert sys.modules["ones"].ones(np.uint8(3)) == 2  # compiled a second time
    assert new_kernel() == "loaded"
    assert stream.getvalue().count("Compiling") == terminal


def snapshots(count, qubits):
    rng = np.random.default_rng(0)
    return ls.Dataset.from_paulis(*(rng.integers(base, size=(count, qubits)) for base in (3, 2)))


@pytest.mark.filterwarnings("ignore::labshadow.LabshadowWarning")
@pytest.mark.parametrize("method", ["shadow", "matched"])
@pytest.mark.parametrize("count", [5, 64, 40_001])
def test_one_off_work_gets_the_kernels_numbers_without_them(monkeypatch, method, count):
    data, labels = snapshots(count, 9), ["X0", "-2.5 Y1 Z8", "X0 X1 + 3", "Z2 Y3 X4", "XYZXYZXYZ", "0.5 X0"]
    compiled = ls.expectation(data, labels, method)
    monkeypatch.delattr(term_kernels, "packed_sums")
    with _jit.one_off():
        spared = ls.expectation(data, labels, method)
    for name in ("value", "stderr", "dof"):
        np.testing.assert_allclose(getattr(spared, name), getattr(compiled, name), 1e-10, 1e-14)


def test_one_off_work_turns_to_kernels_once_they_would_have_paid():
    with _jit.one_off():
        assert [_jit.spare_kernel(seconds) for seconds in (5, 0.4, 0.4)] == [False, True, False]
    assert not _jit.spare_kernel(0)


def test_estimating_paulis_from_a_file_loads_nothing_heavy(here):
    snapshots(500, 3).export("shots.csv")
    heavy = {"numba", "qiskit", "rich", "scipy.linalg", "scipy.optimize", "numpy.f2py.f2py2e", "matplotlib"}
    code = (
        "import sys; from labshadow.cli.main import main; assert 'numpy' not in sys.modules;"
        f"assert main() == 0; print({heavy} & set(sys.modules)); import numpy; numpy.testing.assert_equal(1, 1)"
    )
    command = [sys.executable, "-c", code, "estimate", "shots.csv", "-o", "X0 Z2"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout.splitlines()[-1] == "set()"


def test_the_collector_is_left_as_it_was():
    usual = gc.get_threshold()
    with collecting_seldom(), collecting_seldom():
        assert gc.get_threshold() > usual
    with pytest.raises(ls.LabshadowError), collecting_seldom():
        ls.load("no such file")
    assert gc.get_threshold() == usual
