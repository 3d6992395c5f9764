"""A prior from the user's own function."""

from collections.abc import Callable
from typing import Any

import numpy as np

from labshadow import limits
from labshadow._arrays import Complexes, as_array
from labshadow.errors import InputError
from labshadow.estimators.bayesian.priors.base import Prior
from labshadow.states.draws import StateDraws
from labshadow.states.targets import as_target


class Sampler(Prior):
    """Your own prior: `function(rng)` returns one random state, as amplitudes or a density matrix.

    The corrector needs nothing more. `ls.posterior` weights the samples by their likelihood, which works
    for few parameters or few shots. `target`, if given, is the state that the samples cluster around.

    >>> tilted = Sampler(lambda rng: np.array([1, np.exp(0.3j * rng.normal())]) / 2**0.5)
    >>> tilted.sample(1, seed=1).diagonal().real.round(3)
    array([0.5, 0.5])
    """

    def __init__(self, function: Callable[[np.random.Generator], Any], target: Any = None) -> None:
        if not callable(function):
            raise InputError("Sampler takes a function of a NumPy Generator that returns one state.")
        self.function = function
        self.target = None if target is None else as_target(target)

    def draw(self, num_qubits: int, count: int, rng: np.random.Generator) -> StateDraws:
        dimension = 2**num_qubits
        factors = [_factor_of(self.function(rng), dimension)]
        size = 32 * factors[0].size * count
        limits.check("The size of the prior's states in bytes", size, "MAX_ARRAY_BYTES", "Use fewer draws.")
        factors += [_factor_of(self.function(rng), dimension) for _ in range(count - 1)]
        padded = np.zeros((count, dimension, max(each.shape[1] for each in factors)), complex)
        for index, each in enumerate(factors):
            padded[index, :, : each.shape[1]] = each
        return StateDraws.of_factors(padded)

    def __repr__(self) -> str:
        return f"Sampler({getattr(self.function, '__name__', 'function')})"


def _factor_of(state: Any, dimension: int) -> Complexes:
    array = as_array(state, "The sampler's state", complex)
    if array.shape not in ((dimension,), (dimension, dimension)) or not np.isfinite(array).all():
        raise InputError(
            f"The sampler must return {dimension} finite amplitudes or a {dimension} by {dimension} density "
            f"matrix, but gave shape {array.shape}."
        )
    factor = array[:, None]
    if array.ndim == 2:
        values, vectors = np.linalg.eigh(array)
        if values[0] < -1e-6 or np.abs(array - array.conj().T).max() > 1e-6:
            raise InputError("The sampler gave a matrix that is not Hermitian and positive, so not a state.")
        factor = vectors * np.sqrt(values.clip(0))
    norm = np.linalg.norm(factor)
    if abs(norm - 1) > 1e-5:
        raise InputError(f"The sampler gave a state of trace {norm**2:.6g}. Normalise it.")
    return np.asarray(factor / norm)
