"""Runs an experiment in a child process that dies, as in a power cut, at a chosen step.

Usage: doomed.py BACKEND [URL [POINTS|gates]], then one "STEP OUT" per line of input. It imports once and forks for each
line, and answers with the child's exit status. A step comes before each file is renamed into place, and on both
sides of each submission and download.
"""

import os
import signal
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[2]))

from loopback import block_other_hosts

block_other_hosts()

from qiskit import QuantumCircuit  # noqa: E402

import labshadow as ls  # noqa: E402
from labshadow.backends import StatevectorBackend, ibm  # noqa: E402
from stand_in import log_in  # noqa: E402
from support import READOUT, lopsided_circuit, lopsided_sweep  # noqa: E402


def experiment(backend, out, points=None):
    StatevectorBackend.executions_per_chunk = 1000
    options = (
        {"readout": READOUT}
        if backend == "statevector"
        else {"executions_per_job": 1000, "poll_seconds": 0.01}
    )
    if points == "gates":
        plan = ls.calibration.CalibrationPlan(100, gates=True, gate_shots=1)
        options |= {"executions_per_job": 10**5, "twirls": 1}
        circuit = QuantumCircuit(2)
        circuit.h(0)
        circuit.cx(0, 1)
        return ls.run(circuit, ls.PauliSchedule(2, 40, 50), backend, plan, out=out, seed=1, **options)
    points = points and int(points)
    circuit = lopsided_sweep([0.1 * point for point in range(points)]) if points else lopsided_circuit()
    return ls.run(circuit, ls.PauliSchedule(3, 40 // (points or 1), 50), backend, out=out, seed=1, **options)


def doom(fatal_step):
    steps = iter(range(10**6))

    def step():
        if next(steps) == fatal_step:
            os.kill(os.getpid(), signal.SIGKILL)

    def wrap(owner, name, after=False):
        original = getattr(owner, name)

        def wrapped(*arguments, **options):
            step()
            result = original(*arguments, **options)
            if after:
                step()
            return result

        setattr(owner, name, wrapped)

    wrap(os, "fsync")
    wrap(ibm.IBMBackend, "submit", after=True)
    wrap(ibm.IBMBackend, "fetch", after=True)


if __name__ == "__main__":
    ibm.connect = lambda *_: log_in(sys.argv[2])
    experiment("statevector", "warm-up")  # load kernels and modules once, before forking
    for line in sys.stdin:
        fatal, out = line.split()
        if (child := os.fork()) == 0:
            doom(int(fatal))
            experiment(sys.argv[1], out, *sys.argv[3:])
            os._exit(0)
        print(child, flush=True)
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
