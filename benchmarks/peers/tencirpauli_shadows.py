"""TenCirPauli's side of the benchmarks. Runs in the peers' environment."""

import json
import sys
import time
from importlib.metadata import version

import numpy as np
import tencirpauli as tcp

inputs = dict(np.load(sys.argv[1]))


def snapshots():
    return tcp.Snapshots.from_pauli_measurements(inputs["bases"] + 1, inputs["bits"])


def operator():
    terms = zip(inputs["labels"].tolist(), inputs["weights"].tolist(), strict=True)
    return tcp.PauliOperator.from_strings([(label[::-1], weight) for label, weight in terms])


def variance():
    return snapshots().energy_variance(operator())


start = time.perf_counter()
value = globals()[sys.argv[2]]()
print(json.dumps({"seconds": time.perf_counter() - start, "value": value, "version": version("tencirpauli")}))
