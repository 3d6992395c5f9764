"""Train a corrector once for the lab's readout noise, then read a GHZ fidelity from 30 shots."""

import tempfile
from pathlib import Path

import stim

import labshadow as ls
from labshadow.calibration import ReadoutCalibration
from labshadow.neural import Corrector

ghz = stim.Circuit("H 0 \n CX 0 1 1 2 2 3")
readout = ReadoutCalibration.from_rates([0.01, 0.02, 0.015, 0.03], [0.04, 0.06, 0.03, 0.08], shots=2000)

model = Corrector.for_fidelity(
    ghz,
    prior=ls.priors.Depolarized(ghz, max_strength=0.3),
    schedule=ls.GHZFidelitySchedule(4, settings=50),  # the model serves 5 to 50 shots
    calibration=readout,
    seed=1,
    examples=3000,  # a quick model; leave this out for a real one
    epochs=2,
)
for rival in ("corrector", "prior_mean", "shadow"):
    print(f"Mean squared error of the {rival}: {getattr(model.report, rival):.4f}")

with tempfile.TemporaryDirectory() as folder:
    model.save(Path(folder, "ghz.safetensors"))
    model = Corrector.load(Path(folder, "ghz.safetensors"))

device = ghz + stim.Circuit("Z_ERROR(0.1) 0")
data = ls.run(device, ls.GHZFidelitySchedule(4, settings=30), seed=2, calibrate=readout, readout=readout)
estimate = model.estimate(data)
low, high = estimate.interval(0.95)
print(f"True fidelity 0.9: {estimate}, 95% between {low:.3f} and {high:.3f}")
