"""TenCirPauli's side of the benchmarks. Runs in the peers' environment."""

import json
import sys
import timeit
from functools import partial
from importlib.metadata import version

import numpy as np
import tencirpauli as tcp

inputs = dict(np.load(sys.argv[1]))


def snapshots():
    return tcp.Snapshots.from_pauli_measurements(inputs["bases"] + 1, inputs["bits"])


def operator():
    terms = zip(inputs["labels"].tolist(), inputs["weights"].tolist(), strict=True)
    return tcp.PauliOperator.from_strings([(label[::-1], weight) for label, weight in terms])


def sampled(protocol):
    return tcp.Snapshots.sample(
        inputs["vector"], nsettings=int(inputs["settings"]), protocol=protocol, seed=1
    )


def ghz():
    n = int(inputs["qubits"])
    rows = ["X" * n, *("I" * q + "ZZ" + "I" * (n - q - 2) for q in range(n - 1))]
    return tcp.StabilizerState.from_generators([(tcp.PauliWord.from_string(row), 1) for row in rows])


def of_ghz():
    return tcp.Snapshots.sample(ghz(), nsettings=int(inputs["settings"]), protocol="clifford", seed=1)


def each(method):
    data = snapshots()
    return [getattr(data, method)(subsystem_to_keep=qubits) for qubits in inputs["subsystems"].tolist()]


def paulis():
    words = [tcp.PauliWord.from_string(label[::-1]) for label in inputs["labels"].tolist()]
    return lambda: snapshots().estimate_many(words)


#: Each gives the call that is timed.
JOBS = {
    "variance": lambda: lambda: snapshots().energy_variance(operator()),
    "energy": lambda: lambda: snapshots().energy(operator()),
    "paulis": paulis,
    "matrices": lambda: partial(each, "rdm"),
    "entropies": lambda: partial(each, "renyi_entropy"),
    "pauli sampling": lambda: partial(sampled, "pauli"),
    "clifford sampling": lambda: partial(sampled, "clifford"),
    "stabilizer sampling": lambda: of_ghz,
    "vector fidelity": lambda: partial(sampled("clifford").fidelity_statevector, inputs["vector"]),
    "stabilizer fidelity": lambda: partial(of_ghz().fidelity, ghz()),
}
seconds = min(timeit.repeat(JOBS[sys.argv[2]](), number=1, repeat=2))
print(json.dumps({"seconds": seconds, "version": version("tencirpauli")}))
