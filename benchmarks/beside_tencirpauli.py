"""Every job that labshadow and TenCirPauli can both do: python benchmarks/beside_tencirpauli.py [TEXT ...]

Only the jobs whose names hold a TEXT are run. Times are the best of some warm calls. Ours include error bars.
Where the peer is slow, it gets a part of the work, and its time is scaled.
"""

import itertools
import sys
from functools import partial

from harness import describe_machine, run_peer
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, random_statevector
from speed import ghz, snapshots, warm, weight_two

import labshadow as ls

SCHEDULES = {"pauli": ls.PauliSchedule, "clifford": ls.CliffordSchedule}


def on_vector(job, kind, n, settings):
    vector, circuit = random_statevector(2**n, n).data, QuantumCircuit(n)
    circuit.initialize(vector)
    ours = partial(ls.run, circuit, SCHEDULES[kind](n, settings), seed=1)
    share = 1 if n < 12 else 4 if n < 16 else 50
    ours = partial(ls.fidelity, ours(), vector) if job == "vector fidelity" else ours
    return ours, job, share, {"vector": vector, "settings": settings // share}


def on_ghz(job):
    ours = partial(ls.run, ghz(50), ls.CliffordSchedule(50, 2000), seed=1)
    ours = partial(ls.fidelity, ours(), ghz(50)) if "fidelity" in job else ours
    return ours, job, 1, {"qubits": 50, "settings": 2000}


def on_snapshots(job, estimator, asked, share, n=50):
    bases, bits = snapshots(100_000, n)
    if isinstance(asked, list) and not isinstance(asked[0], str):
        inputs = {"subsystems": asked[::share]}
    else:
        listed = isinstance(asked, list)
        labels = [
            (each[0], int(each[1:])) for label in (asked[::share] if listed else ()) for each in label.split()
        ]
        pairs = [(a + b, [i, j], 1) for (a, i), (b, j) in zip(labels[::2], labels[1::2], strict=True)]
        theirs = SparsePauliOp.from_sparse_list(pairs, n) if listed else asked
        inputs = {"labels": theirs.paulis.to_labels(), "weights": theirs.coeffs.real}
    return (
        lambda: estimator(ls.Dataset.from_paulis(bases, bits), asked),
        job,
        share,
        inputs | {"bases": bases, "bits": bits},
    )


def chain(n):
    return SparsePauliOp.from_sparse_list([(p * 2, [q, q + 1], 1) for q in range(n - 1) for p in "XYZ"], n)


def jobs():
    for n in (10, 11, 12, 16):
        yield (
            f"{n} qubits, ls.run, 100,000 Pauli settings",
            partial(on_vector, "pauli sampling", "pauli", n, 100_000),
        )
        yield (
            f"{n} qubits, ls.run, 10,000 Cliffords",
            partial(on_vector, "clifford sampling", "clifford", n, 10_000),
        )
        yield (
            f"{n} qubits, their fidelity to the vector",
            partial(on_vector, "vector fidelity", "clifford", n, 10_000),
        )
    yield "GHZ on 50 qubits, ls.run, 2,000 Cliffords", partial(on_ghz, "stabilizer sampling")
    yield "GHZ on 50 qubits, their fidelity to it", partial(on_ghz, "stabilizer fidelity")
    pairs, sixes = list(itertools.combinations(range(50), 2)), [range(q, q + 6) for q in range(0, 40, 2)]
    for name, *arguments in (
        ("11,025 Paulis", "paulis", ls.expectation, weight_two(50)[1], 100),
        ("an energy of 147 terms", "energy", ls.expectation, chain(50), 1),
        ("1,225 density matrices", "matrices", ls.density_matrix, pairs, 49),
        ("20 entropies of six qubits", "entropies", ls.renyi_entropy, sixes, 20),
        ("a variance on eight qubits", "variance", ls.variance, chain(8), 1, 8),
    ):
        yield f"100,000 snapshots, {name}", partial(on_snapshots, *arguments)


if __name__ == "__main__":
    ls.caveats.SILENCED.update(ls.caveats.CODES)
    print(describe_machine())
    for title, prepare in jobs():
        if any(text in title for text in sys.argv[1:] or [""]):
            call, name, scale, arrays = prepare()
            seconds = warm(call, 1 if title.startswith("16") else 5)[1]
            peer = scale * run_peer("tencirpauli_shadows.py", name, **arrays)["seconds"]
            print(
                f"{title:52}{seconds:8.3f} s  TenCirPauli {peer:8.3f} s {peer / seconds:8.1f} times",
                flush=True,
            )
