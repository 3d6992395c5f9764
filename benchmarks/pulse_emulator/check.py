"""The contract kit on sound pulses; then pulses that are 5% too strong are found and corrected. See run.py."""

import argparse
import logging
import time
from pathlib import Path

import numpy as np
from adapter import Qibolab
from device import two_qubits
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli, Statevector

import labshadow as ls
from labshadow.backends.contract import CHECKS, check_backend
from labshadow.calibration import CalibrationPlan

HERE = Path(__file__).resolve().parent
STRENGTH, SHOTS = 1.05, 20_000
ENTANGLING = {"pauli", "haar", "clifford", "povm_axes", "povm_dilation"}
PAULIS = ("X0", "Y0", "Z0", "X1", "Y1", "Z1", "X0 Y1", "Z0 X1")


def preparation(strength: float = 1.0) -> QuantumCircuit:
    """One pulse on each qubit. With a `strength`, it is what the faulty pulses do."""
    circuit = QuantumCircuit(2)
    circuit.r(0.8 * strength, 2.0, 0)
    circuit.r(2.3 * strength, 0.6, 1)
    return circuit


def contract() -> None:
    report = check_backend(
        Qibolab(two_qubits()), noise=0.005, num_qubits=2, checks=sorted(CHECKS.keys() - ENTANGLING)
    )
    print(report, ", ".join(report.passed))


def measured(strength: float, effects: bool, seed: int) -> list[ls.Estimate]:
    plan, adapter = CalibrationPlan(shots=SHOTS, effects=effects), Qibolab(two_qubits(strength))
    adapter.executions_per_chunk = 9 * SHOTS  # one chunk, and so one calibration
    with ls.caveats.collected():
        data = ls.run(preparation(), ls.AllBasesSchedule(2, SHOTS), adapter, plan, seed=seed)
        return [*(ls.expectation(data, name) for name in PAULIS), ls.fidelity(data, preparation(strength))]


def correction(repeats: int) -> None:
    state = Statevector(preparation(STRENGTH))
    single = {f"{p}{q}": state.expectation_value(Pauli(p), [q]).real for p in "XYZ" for q in (0, 1)}
    truth = [*(np.prod([single[each] for each in name.split()]) for name in PAULIS), 1.0]
    runs = {
        "sound, default": [measured(1.0, False, seed) for seed in range(repeats)],
        "default": [measured(STRENGTH, False, seed) for seed in range(repeats)],
        "effects=True": [measured(STRENGTH, True, seed) for seed in range(repeats)],
    }
    print(f"\n{'first run':10}{'true':>8}{'default':>20}{'effects=True':>20}")
    rows = zip([*PAULIS, "fidelity"], truth, runs["default"][0], runs["effects=True"][0], strict=True)
    for name, true, *found in rows:
        print(f"{name:10}{true:8.4f}" + "".join(f"{each.value:11.4f} ± {each.stderr:.4f}" for each in found))
    print()
    warned, distances = {}, {}
    for name, found in runs.items():
        warned[name] = sum(any("faulty-pulses" in each.codes for each in run) for run in found)
        print(f"{name:16}warns of faulty pulses in {warned[name]} of {repeats} runs")
    for name in ("default", "effects=True"):
        values, errors = np.moveaxis(
            [[(each.value, each.stderr) for each in run] for run in runs[name]], 2, 0
        )
        distances[name] = abs(values - truth) / errors
        print(
            f"{name:16}{np.mean(distances[name] < 1.96):.1%} of {values.size} estimates cover; "
            f"the largest mean error is {abs(values.mean(0) - truth).max():.4f}"
        )
    assert warned["default"] >= 0.92 * repeats, "The fault was not found."
    assert distances["effects=True"].max() < 4.5 < distances["default"].max(), "It was not corrected."


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=1)
    options, start = parser.parse_args(), time.process_time()
    logging.disable(logging.INFO)
    np.random.seed(0)  # noqa: NPY002 (the emulator draws its shots from NumPy's global generator)
    contract()
    correction(options.repeats)
    print(f"\n{time.process_time() - start:.0f} s")
