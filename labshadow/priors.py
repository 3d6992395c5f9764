"""Priors over states, for `ls.posterior` and the corrector."""

from labshadow.estimators.bayesian.priors import *  # noqa: F403
