"""PennyLane's side of speed.py. Runs in the peers' environment."""

import json
import sys
import time

import numpy as np
import pennylane as qml

inputs = np.load(sys.argv[1])
PAULIS = (qml.X, qml.Y, qml.Z)


def expectations():
    shadow = qml.ClassicalShadow(inputs["bits"], inputs["recipes"])
    observables = [PAULIS[a](int(i)) @ PAULIS[b](int(j)) for i, j, a, b in inputs["terms"]]
    shadow.expval(observables[0])
    start = time.perf_counter()
    values = shadow.expval(observables)
    return time.perf_counter() - start, np.ravel(values).tolist()


def sampling():
    angles = inputs["angles"]
    wires = angles.shape[1]

    def circuit():
        for layer in angles:
            for wire, (theta, phi) in enumerate(layer):
                qml.RY(theta, wire)
                qml.RZ(phi, wire)
            for wire in range(wires - 1):
                qml.CNOT([wire, wire + 1])
        return qml.classical_shadow(range(wires), seed=1)

    node = qml.QNode(circuit, qml.device("default.qubit", wires=wires, seed=1))
    qml.set_shots(node, 10)()
    start = time.perf_counter()
    qml.set_shots(node, int(inputs["settings"]))()
    return time.perf_counter() - start, []


seconds, values = {"expectations": expectations, "sampling": sampling}[sys.argv[2]]()
print(json.dumps({"seconds": seconds, "values": values, "version": qml.__version__}))
