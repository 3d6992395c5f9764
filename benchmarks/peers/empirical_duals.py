"""povm-toolbox with its empirical duals, on given Pauli shots. Runs in the peers' environment."""

import json
import sys
import time

import numpy as np
from povm_toolbox.library import ClassicalShadows
from povm_toolbox.library.metadata import RPMMetadata
from povm_toolbox.post_processor import POVMPostProcessor, dual_from_empirical_frequencies
from povm_toolbox.sampler import POVMPubResult
from qiskit import QuantumCircuit
from qiskit.primitives.containers import BitArray, DataBin
from qiskit.quantum_info import SparsePauliOp

inputs = np.load(sys.argv[1])
bases, bits = inputs["bases"], inputs["bits"]
hamiltonian = SparsePauliOp(inputs["labels"].tolist(), inputs["coefficients"])
measurement = ClassicalShadows(bases.shape[1])
metadata = RPMMetadata(measurement, QuantumCircuit(bases.shape[1]), (bases.astype(int) + 1) % 3)  # Z, X, Y
registers = {measurement.classical_register_name: BitArray.from_bool_array(bits.astype(bool), order="little")}
result = POVMPubResult(DataBin(**registers), metadata)

start = time.process_time()
processor = POVMPostProcessor(result)
processor.dual = dual_from_empirical_frequencies(processor)
fitted = time.process_time()
value, stderr = processor.get_expectation_value(hamiltonian)
report = {
    "fit_seconds": fitted - start,
    "estimate_seconds": time.process_time() - fitted,
    "distinct": len(processor.counts[0]),
    "value": float(value),
    "stderr": float(stderr),
}
print(json.dumps(report))
