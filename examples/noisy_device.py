"""Plan, run and calibrate on a noisy copy of an IBM device, and write a report.

With an IBM account, pass a device: python examples/noisy_device.py ibm_fez
"""

import sys
from datetime import datetime
from pathlib import Path

from qiskit.quantum_info import SparsePauliOp, Statevector

import labshadow as ls

backend = sys.argv[1] if len(sys.argv) > 1 else "fake_manila"
circuit = ls.read_circuit(Path(__file__).with_name("state.qasm"))
schedule = ls.PauliSchedule(3, settings=1500, shots=8, twirl=True)
out = Path("runs") / f"example-{datetime.now():%Y%m%d-%H%M%S}"

print(ls.plan(circuit, schedule, backend, seed=1))
# If this process dies, ls.resume(out) finishes the run.
data = ls.run(circuit, schedule, backend, out=out, seed=1, max_qpu_seconds=30)

labels = ["IZZ", "ZZI", "XYX", "XZI"]
raw, calibrated = (ls.expectation(each, labels, "matched") for each in (data.raw(), data))
for label, before, after in zip(labels, raw, calibrated, strict=True):
    ideal = Statevector(circuit).expectation_value(SparsePauliOp(label)).real
    print(
        f"{label}: raw {before.value:+.3f}, calibrated {after.value:+.3f} ± {after.stderr:.3f}, ideal {ideal:+.3f}"
    )
print(ls.report.write_report(data, out / "report.html", labels, "matched"))
