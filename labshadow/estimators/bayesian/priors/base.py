"""What every prior offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from labshadow._arrays import Array, Complexes, Floats, as_count
from labshadow._seeds import resolve_seed
from labshadow.errors import InputError
from labshadow.states.base import State
from labshadow.states.draws import StateDraws
from labshadow.states.targets import as_target

Pullback = Callable[[Array], Floats]


class Prior(ABC):
    """A distribution over states. `target` is the pure state that it is centred on, if any."""

    target: State | None = None

    @abstractmethod
    def draw(self, num_qubits: int, count: int, rng: np.random.Generator) -> StateDraws:
        """`count` states, in compact form."""

    def sample(self, num_qubits: int, seed: int | None = None) -> Complexes:
        """The density matrix of one random state.

        >>> import labshadow as ls
        >>> round(float(ls.priors.Bures().sample(2, seed=1).trace().real), 6)
        1.0
        """
        n = as_count(num_qubits, "num_qubits")
        draws = as_prior(self, n).draw(n, 1, np.random.default_rng(resolve_seed(seed)))
        return draws.mean(np.ones(1), range(n))

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


def as_prior(prior: Any, num_qubits: int) -> Prior:
    """The argument, if it is a prior for this many qubits."""
    if not isinstance(prior, Prior):
        raise InputError(
            f"prior must be an object from ls.priors, such as ls.priors.Depolarized(target) or "
            f"ls.priors.Bures(), not {prior!r}."
        )
    if prior.target is not None:
        as_target(prior.target, num_qubits)
    return prior
