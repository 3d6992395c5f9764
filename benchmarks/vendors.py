"""The contract kit on vendors' offline backends, each in an environment of its own.

    python benchmarks/vendors.py [iqm] [aqt] [braket] [--environments DIR]

Their providers need versions of Qiskit that exclude each other. Only pip uses the network, and no account is needed.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import tomllib
import venv
from importlib import metadata
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
#: Without a version, pip settles for a provider so old that it puts no limit on Qiskit.
PROVIDERS = {
    "iqm": "iqm-client[qiskit]==36.0.0",
    "aqt": "qiskit-aqt-provider==2.0.1",
    "braket": "qiskit-braket-provider==0.27.1",
}


def offline_backend(vendor):
    """The backend, and the fraction of its shots that may be wrong."""
    if vendor == "iqm":
        from iqm.qiskit_iqm import IQMFakeAdonis

        return IQMFakeAdonis(), 0.3
    if vendor == "aqt":
        from qiskit_aqt_provider import AQTProvider

        return AQTProvider().offline.ideal(), 0
    from qiskit_braket_provider import BraketLocalBackend

    return BraketLocalBackend(), 0


def check(vendor):
    """Runs inside the vendor's environment: the kit, then a whole calibrated run."""
    sys.path.insert(0, str(ROOT / "tests"))
    from loopback import block_other_hosts

    block_other_hosts()
    from qiskit import QuantumCircuit

    import labshadow as ls
    from labshadow.backends.contract import check_backend

    packages = (PROVIDERS[vendor].partition("=")[0].partition("[")[0], "qiskit", "qiskit-aer")
    print(", ".join(f"{name} {metadata.version(name)}" for name in packages))
    backend, noise = offline_backend(vendor)
    report = check_backend(backend, noise=noise)
    print(report)
    circuit = QuantumCircuit(2)
    circuit.x(0)
    circuit.sx(1)
    data = ls.run(circuit, ls.AllBasesSchedule(2, shots=500), backend, seed=1)
    estimate = ls.expectation(data, ["Z0", "Y1", "X1"])
    print(estimate)
    return bool(report.refused) or bool(
        (abs(estimate.value - [-1, -1, 0]) > 0.02 + 5 * estimate.stderr).any()
    )


def passes(vendor, folder):
    """Build the environment unless it is there, and check this checkout in it."""
    python = folder / vendor / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        venv.create(folder / vendor, with_pip=True)
    core = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]
    install = [python, "-m", "pip", "install", "-q", "--no-compile", *core, PROVIDERS[vendor]]
    variables = {**os.environ, "PYTHONPATH": str(ROOT), "AWS_EC2_METADATA_DISABLED": "true"}
    commands = (install, [python, Path(__file__).resolve(), "--inside", vendor])
    return all(subprocess.run(command, env=variables, cwd=folder).returncode == 0 for command in commands)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("vendors", nargs="*", help=f"some of {', '.join(PROVIDERS)}; by default all")
    parser.add_argument("--environments", type=Path, help="keep the environments here, and use them again")
    parser.add_argument("--inside", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.inside:
        return check(arguments.inside)
    if unknown := set(arguments.vendors) - set(PROVIDERS):
        parser.error(f"{', '.join(unknown)} is not one of {', '.join(PROVIDERS)}")
    with tempfile.TemporaryDirectory() as temporary:
        folder = (arguments.environments or Path(temporary)).resolve()
        folder.mkdir(parents=True, exist_ok=True)
        failed = [vendor for vendor in arguments.vendors or PROVIDERS if not passes(vendor, folder)]
    print(f"Failed: {', '.join(failed)}" if failed else "All passed.")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(int(main()))
