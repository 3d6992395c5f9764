"""povm-toolbox's side of speed.py: only its estimate is timed, not its sampling."""

import json
import sys
import time
from importlib.metadata import version

import numpy as np
from povm_toolbox.library import ClassicalShadows
from povm_toolbox.post_processor import POVMPostProcessor
from povm_toolbox.sampler import POVMSampler
from qiskit import QuantumCircuit
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import SparsePauliOp

inputs = np.load(sys.argv[1])
observable = SparsePauliOp(inputs["labels"].tolist(), inputs["weights"])
circuit = QuantumCircuit(observable.num_qubits)
sampler = POVMSampler(StatevectorSampler(seed=np.random.default_rng(1)))


def seconds_for(shots):
    result = sampler.run([circuit], shots=shots, povm=ClassicalShadows(circuit.num_qubits, seed=1)).result()[
        0
    ]
    start = time.perf_counter()
    POVMPostProcessor(result).get_expectation_value(observable)
    return time.perf_counter() - start


seconds_for(10)
print(json.dumps({"seconds": seconds_for(int(inputs["snapshots"])), "version": version("povm-toolbox")}))
