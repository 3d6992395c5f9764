"""Fidelity from 100 shots: the plain shadow beside posteriors, and a prior that the data reject."""

import warnings

import stim

import labshadow as ls
from labshadow.calibration import ReadoutCalibration

ghz = stim.Circuit("H 0 \n CX 0 1 1 2")
readout = ReadoutCalibration.from_rates(p1_given_0=[0.01, 0.02, 0.015], p0_given_1=[0.04, 0.06, 0.03])


def measure(phase_flips, seed):
    """A simulated device whose GHZ state has the fidelity 1 - phase_flips."""
    device = ghz + stim.Circuit(f"Z_ERROR({phase_flips}) 0")
    return ls.run(device, ls.CliffordSchedule(3, settings=100), seed=seed, calibrate=readout, readout=readout)


data = measure(phase_flips=0.08, seed=1)
print("True fidelity 0.92")
print("  shadow       ", ls.fidelity(data, ghz))
for prior in (ls.priors.Depolarized(ghz), ls.priors.TargetMixture(ghz)):
    posterior = ls.posterior(data, prior=prior, seed=1)
    fidelity = posterior.fidelity(ghz)
    low, high = fidelity.interval(0.95)
    print(f"  {type(prior).__name__:13} {fidelity}, 95% between {low:.3f} and {high:.3f}")
print(f"  R-hat {posterior.r_hat:.3f} from {posterior.effective_sample_size:.0f} effective samples")
print(" ", posterior.purity([0, 1]))

print("True fidelity 0.5, under a prior that promises more than 0.9")
with warnings.catch_warnings(action="ignore"):  # the same text is in .notes
    wrong = ls.posterior(measure(phase_flips=0.5, seed=2), prior=ls.priors.Depolarized(ghz, 0.1)).fidelity(
        ghz
    )
print(" ", wrong, *wrong.notes)
