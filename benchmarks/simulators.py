"""Simulators beside the released commit and Aer: python benchmarks/simulators.py [small wide device lattice ...]"""

import json
import sys
import time
import warnings
from dataclasses import replace

import numpy as np
from circuits import ising, mean_zz
from harness import describe_machine, in_fresh_process, peak_megabytes, timed

import labshadow as ls


def one_run(qubits, steps, settings, shots, backend):
    """In a process of its own, after a small run that loads the kernels."""
    qubits, steps, settings, shots = map(int, (qubits, steps, settings, shots))
    ls.run(ising(2, 1), ls.PauliSchedule(2, 4), backend, seed=1)
    before, schedule = peak_megabytes(), ls.PauliSchedule(qubits, settings, shots)
    data, seconds = timed(lambda: ls.run(ising(qubits, steps), schedule, backend, seed=1))
    megabytes, zz = peak_megabytes(), ls.expectation(data.raw(), mean_zz(qubits), "matched")
    return {
        "seconds": seconds,
        "megabytes": megabytes,
        "added": megabytes - before,
        "zz": [zz.value, zz.stderr],
    }


def fresh(*arguments, **environment):
    return in_fresh_process(__file__, "--one", *arguments, **environment)


def on_aer(plan, qubits, shots=400_000):
    """The raw mean ZZ of neighbours among `qubits`, from Aer's density matrix of their backward light cone."""
    from qiskit_aer import AerSimulator

    from labshadow.backends.aer import device_noise
    from labshadow.circuits.wires import wires_of, without_idle_wires

    (request,) = plan.chunks[0].measurements(plan.circuits)
    all_z = ls.BasisSchedule(["Z" * request.settings.num_qubits]).draw()
    ((whole, values),) = plan.backend.compiler_of(request).programs(replace(request, settings=all_z))
    whole = whole if values is None else whole.assign_parameters(values[0])
    read = [plan.backend.physical_qubits[qubit] for qubit in qubits]
    cone, reached = [], set(read)
    for op in reversed(whole.data):
        if op.name not in ("barrier", "measure") and reached & set(wires_of(whole, op)):
            cone.insert(0, op)
            reached |= set(wires_of(whole, op))
    circuit, wires = whole.copy_empty_like(), read + sorted(reached - set(read))
    for op in cone:
        circuit.append(op)
    circuit.measure(read, range(len(read)))
    simulator = AerSimulator(method="density_matrix", noise_model=device_noise(plan.backend.device, wires))
    counts = (
        simulator.run(without_idle_wires(circuit, wires)[0], shots=shots, seed_simulator=1)
        .result()
        .get_counts()
    )
    signs = 1 - 2 * np.array(
        [[int(bit) for bit in key.replace(" ", "")[::-1][: len(read)]] for key in counts]
    )
    return np.average((signs[:, 1:] * signs[:, :-1]).mean(1), weights=list(counts.values()))


def small():
    now = fresh(8, 6, 3000, 8, "fake_fez")
    truth = on_aer(ls.plan(ising(8, 6), ls.PauliSchedule(8, 3000, 8), "fake_fez", seed=1), range(8))
    print(f"8 qubits on fake_fez, 3,000 × 8 shots: {now['seconds']:.2f} s")
    print(f"  raw mean ZZ {now['zz'][0]:.4f} ± {now['zz'][1]:.4f}, Aer's density matrix {truth:.4f}")


def wide(on_peer=300):
    from qiskit_aer import AerSimulator

    now = fresh(100, 2, 100_000, 1, "mps")
    simulator, circuits = AerSimulator(method="matrix_product_state"), []
    for bases in np.random.default_rng(1).integers(3, size=(on_peer, 100)):
        circuits.append(circuit := ising(100, 2))
        circuit.sdg(np.flatnonzero(bases == 1).tolist())
        circuit.h(np.flatnonzero(bases < 2).tolist())
        circuit.measure_all()
    peer = timed(lambda: simulator.run(circuits, shots=1).result())[1] * 100_000 / on_peer
    print(f"100 qubits, 100,000 settings: {now['seconds']:.2f} s and {now['megabytes']:.0f} MB")
    print(f"  Aer's matrix-product-state method, scaled from {on_peer} settings: {peer:.0f} s")


def device():
    arguments = ising(100, 2), ls.PauliSchedule(100, 100_000), "fake_fez"
    data, seconds = timed(lambda: ls.run(*arguments, seed=1))
    print(f"The same on fake_fez: {seconds:.1f} s; {data.summary()['simulation']}")
    plan = ls.plan(*arguments, seed=1)
    for qubit in (0, 24, 50, 77, 98):
        found = ls.expectation(data.raw(), f"Z{qubit} Z{qubit + 1}", "matched")
        print(f"  {found.names[0]}: {found:.4f}, light cone on Aer {on_aer(plan, [qubit, qubit + 1]):.4f}")


def kicked_ising(device, qubits, steps, angle):
    """On the live couplers between some of a device's qubits, in layers."""
    from qiskit import QuantumCircuit

    live = (pair for pair, gate in device.target["cz"].items() if gate.error < 1 and set(pair) <= set(qubits))
    layers, circuit = [[], [], [], []], QuantumCircuit(len(qubits))
    for edge in sorted({tuple(sorted(map(qubits.index, pair))) for pair in live}):
        next(layer for layer in layers if set(edge).isdisjoint(np.ravel(layer))).append(edge)
    for _ in range(steps):
        circuit.rx(angle, range(len(qubits)))
        for edge in (edge for layer in layers for edge in layer):
            circuit.rzz(-np.pi / 2, *edge)
    return circuit


def lattice():
    fez, many = ls.backends.AerBackend.fake_device("fake_fez"), list(range(120))
    hexagons = [3, 4, 5, 6, 7, 16, 17, 21, 22, 23, 24, 25, 26, 27, 36, 37, 41, 42, 43, 44, 45]
    warnings.simplefilter("ignore", ls.LabshadowWarning)
    ls.run(
        kicked_ising(fez, hexagons, 3, 0.6), ls.PauliSchedule(21, 4), fez, layout=hexagons
    )  # loads the kernels
    for qubits, steps, angle, schedule in (
        (hexagons, 3, 0.6, ls.BasisSchedule(["Z" * 21], 2000)),
        (hexagons, 3, 0.6, ls.PauliSchedule(21, 10_000)),
        (many, 3, 0.6, ls.PauliSchedule(2, 2000, qubits=[44, 45])),
        (many, 6, np.pi / 2, ls.PauliSchedule(120, 1000, shots=100)),
    ):
        circuit, began = kicked_ising(fez, qubits, steps, angle), time.process_time()
        data = ls.run(circuit, schedule, fez, layout=qubits, gate_twirling=angle > 1, seed=1)
        print(
            f"{steps} steps on {len(qubits)} qubits, {data.num_qubits} read, {data.num_settings:,} settings: "
            f"{time.process_time() - began:.1f} s of CPU, {data.provenance.simulation['route']}"
        )


def scaling():
    for backend, base in (("mps", (100, 100_000)), ("fake_fez", (10, 100_000))):
        sizes = [base, (base[0], 10 * base[1]), (10 * base[0], base[1])]
        first, *larger = (fresh(qubits, 2, settings, 1, backend) for qubits, settings in sizes)
        for what, found in zip(("shots", "qubits"), larger, strict=True):
            time, memory = (found[key] / first[key] for key in ("seconds", "megabytes"))
            print(
                f"{backend} from {base}, ten times the {what}: {time:.1f} × the time, {memory:.1f} × the memory"
            )


def chain(repeats=20):
    from qiskit import QuantumCircuit
    from qiskit.quantum_info import DensityMatrix, Statevector
    from qiskit_aer.noise import depolarizing_error

    def noisy(qubits):
        circuit = QuantumCircuit(qubits)
        for op in ising(qubits, 1).data:
            circuit.append(op)
            if op.name == "rzz":
                circuit.append(depolarizing_error(0.01, 2).to_quantumchannel().to_instruction(), op.qubits)
        return circuit

    def dense(qubits):
        rho, psi = DensityMatrix(noisy(qubits)).data, Statevector(ising(qubits, 1)).data
        return np.array([np.linalg.norm(rho) ** 2, np.vdot(psi, rho @ psi).real])

    truths, rows = (
        dense(10) * (dense(10) / dense(8)) ** 43,
        [],
    )  # each further pair of qubits gives one more factor
    warnings.simplefilter("ignore", ls.LabshadowWarning)
    for seed in range(repeats):
        data = ls.run(noisy(96), ls.PauliSchedule(96, 100_000), seed=seed)
        purity = timed(lambda data=data: ls.purity(data, method="factorized"))
        fidelity = timed(lambda data=data: ls.fidelity(data, ising(96, 1), "factorized"))
        rows.append(
            [[e.value, e.stderr, *e.interval(), bool(e.notes), seconds] for e, seconds in (purity, fidelity)]
        )
    for name, truth, found in zip(("purity", "fidelity"), truths, np.transpose(rows, (1, 2, 0)), strict=True):
        value, stderr, low, high, warned, seconds = found
        print(
            f"96 noisy qubits, {name} {truth:.3f}: mean {value.mean():.3f}, spread {value.std(ddof=1):.3f}, error bar "
            f"{stderr.mean():.3f}; of {repeats}, {np.sum((low <= truth) & (truth <= high))} cover and "
            f"{warned.sum():.0f} warn; {np.median(seconds):.1f} s"
        )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(one_run(*sys.argv[2:])))
    else:
        print(describe_machine())
        for row in (small, wide, device, lattice, scaling, chain):
            if row.__name__ in sys.argv[1:] or not sys.argv[1:]:
                row()
