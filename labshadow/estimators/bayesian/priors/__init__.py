"""What is believed about the state before the shots. `ls.posterior` and the corrector take the same priors."""

from labshadow.estimators.bayesian.priors.base import Prior
from labshadow.estimators.bayesian.priors.error_rates import LocalNoise, NoisyCircuit
from labshadow.estimators.bayesian.priors.latent import Bures, HaarPure, HilbertSchmidt
from labshadow.estimators.bayesian.priors.mixtures import Depolarized, TargetMixture
from labshadow.estimators.bayesian.priors.sampler import Sampler

__all__ = [
    "Bures",
    "Depolarized",
    "HaarPure",
    "HilbertSchmidt",
    "LocalNoise",
    "NoisyCircuit",
    "Prior",
    "Sampler",
    "TargetMixture",
]
