"""Priors over states, for `ls.posterior` and the corrector."""

from labshadow.estimators.priors import *  # noqa: F403
