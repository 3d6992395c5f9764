"""Speed and memory beside the peers: python benchmarks/speed.py [CASE ...]

Each case runs in a process of its own. labshadow is timed after a warm-up, from plain arrays, with error
bars. A peer that is too slow is timed on a slice and scaled.
"""

import contextlib
import itertools
import json
import sys
import tempfile
import time
import warnings
from functools import partial

import numpy as np
import stim
from harness import describe_machine, in_fresh_process, peak_megabytes, run_peer, timed
from qiskit.circuit import Parameter

import labshadow as ls

ONE_THREAD = {"NUMBA_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
RNG = np.random.default_rng(0)


def snapshots(count, qubits):
    return RNG.integers(3, size=(count, qubits), dtype=np.int8), RNG.integers(
        2, size=(count, qubits), dtype=np.int8
    )


def weight_two(qubits):
    terms = [
        (i, j, a, b) for i, j in itertools.combinations(range(qubits), 2) for a in range(3) for b in range(3)
    ]
    return np.array(terms), [f"{'XYZ'[a]}{i} {'XYZ'[b]}{j}" for i, j, a, b in terms]


def warm(function, repeats=5):
    function()
    return timed(function, repeats)


def paulis():
    (bases, bits), (terms, labels) = snapshots(100_000, 50), weight_two(50)
    found, seconds = warm(lambda: ls.expectation(ls.Dataset.from_paulis(bases, bits), labels))
    memory, chosen = peak_megabytes(), RNG.choice(len(terms), 20, replace=False)
    peer = run_peer("pennylane_shadows.py", "expectations", bits=bits, recipes=bases, terms=terms[chosen])
    each = peer["seconds"] / len(chosen)
    return (
        f"{len(labels):,} weight-2 Paulis, 50 qubits, 100,000 snapshots: {seconds:.3f} s, {memory:.0f} MB. "
        f"PennyLane {peer['version']}: {each:.3f} s per observable on {len(chosen)}. "
        f"{each * len(labels) / seconds:,.0f} times faster; values differ by "
        f"{np.abs(found.value[chosen] - peer['values']).max():.0e}."
    )


def pauli_sum():
    from qiskit.quantum_info import SparsePauliOp

    (bases, bits), (terms, _) = snapshots(10_000, 10), weight_two(10)
    total = SparsePauliOp.from_sparse_list(
        [("XYZ"[a] + "XYZ"[b], [i, j], RNG.normal()) for i, j, a, b in terms], 10
    )
    _, seconds = warm(lambda: ls.expectation(ls.Dataset.from_paulis(bases, bits), total))
    peer = run_peer(
        "povm_toolbox_sum.py", labels=total.paulis.to_labels(), weights=total.coeffs.real, snapshots=1000
    )
    return (
        f"A {len(total)}-term sum, 10 qubits, 10,000 snapshots: {seconds:.4f} s. povm-toolbox {peer['version']}: "
        f"{10 * peer['seconds']:.0f} s, from 1,000 snapshots. {10 * peer['seconds'] / seconds:,.0f} times faster."
    )


def layered_circuit(angles):
    from qiskit import QuantumCircuit

    circuit = QuantumCircuit(angles.shape[1])
    for layer in angles:
        for qubit, (theta, phi) in enumerate(layer):
            circuit.ry(theta, qubit)
            circuit.rz(phi, qubit)
        circuit.cx(range(len(layer) - 1), range(1, len(layer)))
    return circuit


def sampling():
    angles = RNG.uniform(0, 2 * np.pi, (3, 16, 2))
    _, seconds = warm(lambda: ls.run(layered_circuit(angles), ls.PauliSchedule(16, 10_000), seed=1))
    # PennyLane holds a state per setting, so a small slice is its best case.
    peer = run_peer("pennylane_shadows.py", "sampling", angles=angles, settings=250)
    return (
        f"Sampling 10,000 settings of a 16-qubit non-Clifford circuit: {seconds:.3f} s. PennyLane: "
        f"{40 * peer['seconds']:.1f} s, from 250 settings. {40 * peer['seconds'] / seconds:,.0f} times faster."
    )


def purity():
    bases, bits = snapshots(100_000, 10)
    _, seconds = warm(lambda: ls.purity(ls.Dataset.from_paulis(bases, bits)), 3)
    return f"Purity of 10 qubits, 100,000 snapshots: {seconds:.2f} s, {peak_megabytes():.0f} MB."


def scaling():
    labels, circuit = weight_two(50)[1], layered_circuit(RNG.uniform(0, 6, (3, 16, 2)))
    work = {
        "Paulis": (
            100_000,
            50,
            lambda bases, bits: ls.expectation(ls.Dataset.from_paulis(bases, bits), labels),
        ),
        "sum": (
            100_000,
            10,
            lambda bases, bits: ls.expectation(
                ls.Dataset.from_paulis(bases, bits), dict.fromkeys(weight_two(10)[1], 1.0)
            ),
        ),
        "purity": (100_000, 10, lambda bases, bits: ls.purity(ls.Dataset.from_paulis(bases, bits))),
        "sampling": (10_000, 1, lambda bases, _: ls.run(circuit, ls.PauliSchedule(16, len(bases)), seed=1)),
    }
    ratios = []
    for name, (count, qubits, function) in work.items():
        small, large = (
            warm(partial(function, *snapshots(size, qubits)), 3)[1] for size in (count, 10 * count)
        )
        ratios.append(f"{name} {large / small:.1f}")
    return f"Ten times the shots multiplies the time by: {', '.join(ratios)}."


def growth():
    """Errors of combined estimates, against the points of a series, the shots per setting and the summands."""
    from qiskit.circuit import Parameter, QuantumCircuit

    quench, chain = QuantumCircuit(3), layered_circuit(RNG.uniform(0, 6, (1, 12, 2)))
    quench.rx(Parameter("h"), range(3))
    quench.rzz(0.5, [0, 1], [1, 2])

    def over_points(points, stored=True):
        series = ls.run(ls.Sweep(quench, {"h": np.linspace(0, 1, points)}), ls.PauliSchedule(3, 100), seed=1)
        arrays = (ls.Dataset.from_paulis(each.settings.bases, each.bits) for each in series)
        series = series if stored else ls.Series(arrays)
        return lambda: ls.expectation(series, "Z0").mean().stderr

    def over_shots(shots, estimator):
        return partial(estimator, ls.run(chain, ls.PauliSchedule(12, 200, shots), seed=1))

    def over_summands(count):
        data = ls.run(ghz(6), ls.PauliSchedule(6, 500), seed=1)
        parts = [ls.expectation(data, f"{i + 1} Z{i % 6}") for i in range(count)]
        return lambda: sum(parts).stderr

    work = {
        "points": (50, over_points),
        "points given as arrays": (50, partial(over_points, stored=False)),
        "shots of a mutual information": (
            200,
            partial(over_shots, estimator=lambda data: ls.mutual_information(data, [0, 1], [2, 3]).stderr),
        ),
        "shots of a factorised purity": (
            100,
            partial(over_shots, estimator=lambda data: ls.purity(data, method="factorized", block=1)),
        ),
        "summands": (200, over_summands),
    }
    ratios = []
    for name, (count, prepare) in work.items():
        small, large = (warm(prepare(size), 2)[1] for size in (count, 10 * count))
        ratios.append(f"{name} {large / small:.1f}")
    return f"Ten times as many multiply the time by: {', '.join(ratios)}."


def first_call():
    bases, bits = snapshots(5000, 6)
    data = ls.Dataset.from_paulis(bases, bits)
    circuit = layered_circuit(RNG.uniform(0, 6, (1, 6, 2)))
    calls = {
        "expectation": lambda: ls.expectation(data, "Z0"),
        "purity": lambda: ls.purity(data),
        "sampling": lambda: ls.run(circuit, ls.PauliSchedule(6)),
    }
    return ", ".join(f"{name} {timed(call)[1]:.1f} s" for name, call in calls.items())


def compiling():
    with tempfile.TemporaryDirectory() as cache:
        cold, cached = (
            in_fresh_process(__file__, "--child", "first_call", NUMBA_CACHE_DIR=cache) for _ in range(2)
        )
    return f"First call, compiling: {cold}. First call of a later process: {cached}."


def ghz(qubits):
    return stim.Circuit("H 0\n" + "\n".join(f"CX {q} {q + 1}" for q in range(qubits - 1)))


def clifford():
    target, data = ghz(50), ls.run(ghz(50), ls.CliffordSchedule(50, 10_000), seed=1)
    _, seconds = warm(lambda: ls.fidelity(data, target), 3)
    tableaux, start = [data.settings.tableau(row) for row in range(500)], stim.TableauSimulator()
    start.do(target)

    def python_loop():
        overlaps = []
        for tableau, (bits,) in zip(tableaux, data.bits[:500].tolist(), strict=True):
            simulator, overlap = start.copy(), 1.0
            simulator.do_tableau(tableau, range(50))
            for qubit, bit in enumerate(bits):
                overlap *= (1 + (1 - 2 * bit) * simulator.peek_z(qubit)) / 2
                if not overlap:
                    break
                simulator.postselect_z(qubit, desired_value=bool(bit))
            overlaps.append(overlap)
        return (2**50 + 1) * np.mean(overlaps) - 1

    theirs, slow = timed(python_loop, 2)
    difference = abs(theirs - ls.fidelity(data.select(slice(500)), target).value)
    large, sampled = timed(lambda: ls.run(ghz(100), ls.CliffordSchedule(100, 10_000), seed=1))
    found, estimated = timed(lambda: ls.fidelity(large, ghz(100)))
    return (
        f"GHZ overlap on 50 qubits: {seconds * 100:.1f} µs per snapshot. "
        f"A Python loop over Stim: {slow * 2000:.0f} µs. "
        f"{20 * slow / seconds:.0f} times faster; values differ by {difference:.0e}. "
        f"100 qubits, 10,000 snapshots: {found.value:.3f} ± {found.stderr:.3f} in {estimated:.2f} s, "
        f"after {sampled:.1f} s to simulate."
    )


def fake_device():
    from qiskit_ibm_runtime.executor_sampler import Sampler

    from labshadow.backends import AerBackend

    circuit, schedule = layered_circuit(RNG.uniform(0, 6, (2, 6, 2))), ls.PauliSchedule(6, 1000)
    _, seconds = warm(lambda: ls.run(circuit, schedule, "fake_fez", calibrate=False, seed=1), 2)
    plan = ls.plan(circuit, schedule, "fake_fez", calibrate=False, seed=1)
    programs = plan.backend.compiler.programs(plan.chunks[0].requests([circuit])[0])
    _, slow = timed(lambda: Sampler(AerBackend.fake_device("fake_fez")).run(programs, shots=1).result())
    return (
        f"1,000 settings of 6 qubits on fake_fez, transpiling included: {seconds:.2f} s. The client's local mode on "
        f"the same transpiled job: {slow:.0f} s. {slow / seconds:.0f} times faster."
    )


def thousand_paulis():
    rng = np.random.default_rng(1)
    neighbours = [f"Z{q} Z{q + 1}" for q in range(99)]
    return neighbours + [
        " ".join(f"{'XYZ'[rng.integers(3)]}{q}" for q in rng.choice(100, 3, replace=False))
        for _ in range(901)
    ]


def stream_only(path):
    found, seconds = warm(lambda: ls.expectation(path, thousand_paulis()), 1)
    return {
        "values": found.value.tolist(),
        "stderrs": found.stderr.tolist(),
        "seconds": seconds,
        "memory": peak_megabytes(),
    }


@contextlib.contextmanager
def two_workers():
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "env": ONE_THREAD}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        yield client


def of_series(path, **options):
    found, seconds = warm(partial(ls.trace_moment, path, range(5), 3, **options), 2)
    return [seconds, found.value.tolist(), ls.covariance(found[:20]).tolist()]


def series():
    circuit = layered_circuit(RNG.uniform(0, 6, (2, 8, 2)))
    circuit.rxx(Parameter("t"), 4, 5)
    with tempfile.TemporaryDirectory() as folder:
        sweep, path = ls.Sweep(circuit, {"t": np.linspace(0, 1, 200)}), f"{folder}/run"
        ls.submit(sweep, ls.PauliSchedule(8, 20_000), out=path, seed=1)
        alone = in_fresh_process(__file__, "--child", "of_series", path, **ONE_THREAD)
        with two_workers() as client:
            spread = of_series(path, client=client)
    difference = max(np.abs(np.subtract(*pair)).max() for pair in zip(alone[1:], spread[1:], strict=True))
    return (
        f"A third moment of five qubits at 200 stored points of 20,000 shots: {alone[0]:.1f} s on one thread, "
        f"{spread[0]:.1f} s on two Dask workers. Values and covariances differ by {difference:.0e}."
    )


def streaming():
    from labshadow.experiment.advancing import start

    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        start(ls.plan(ghz(100), ls.PauliSchedule(100, 10_000_000), seed=1), folder, wait=True)
        simulated = time.perf_counter() - began
        alone = in_fresh_process(__file__, "--child", "stream_only", folder)
        with two_workers() as client:
            spread, seconds = warm(lambda: ls.expectation(folder, thousand_paulis(), client=client), 1)
    difference = np.abs([spread.value - alone["values"], spread.stderr - alone["stderrs"]]).max()
    return (
        f"1,000 Paulis from a stored run of 10 million shots on 100 qubits (simulated in {simulated:.0f} s): "
        f"{alone['seconds']:.1f} s, {alone['memory']:.0f} MB; "
        f"mean neighbouring ZZ {np.mean(alone['values'][:99]):.4f}. "
        f"Two Dask workers: {seconds:.1f} s; the numbers differ by {difference:.0e}."
    )


CASES = [
    paulis,
    pauli_sum,
    sampling,
    purity,
    scaling,
    growth,
    compiling,
    clifford,
    fake_device,
    streaming,
    series,
]

if __name__ == "__main__":
    warnings.simplefilter("ignore", ls.LabshadowWarning)
    if sys.argv[1:2] == ["--child"]:
        print(json.dumps(globals()[sys.argv[2]](*sys.argv[3:])))
    else:
        print(describe_machine())
        for case in sys.argv[1:] or [each.__name__ for each in CASES]:
            print(in_fresh_process(__file__, "--child", case), flush=True)
