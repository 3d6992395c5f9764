"""Any Qiskit `BackendV2`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from labshadow._arrays import Bits
from labshadow.backends.base import Request
from labshadow.backends.compiler import CompilingBackend
from labshadow.backends.layers import REGISTER
from labshadow.errors import BackendError


def sampler_bits(results: Sequence[Any], shots: int) -> Bits:
    """(settings, shots, bits) from a sampler's results, with classical bit j in column j."""
    arrays = [result.data[REGISTER].to_bool_array(order="little") for result in results]
    return np.concatenate([array.reshape(-1, shots, array.shape[-1]) for array in arrays]).astype(np.uint8)


class QiskitBackend(CompilingBackend):
    """Runs one parametrised circuit through `BackendSamplerV2`, and waits for each chunk.

    >>> from qiskit.providers.fake_provider import GenericBackendV2
    >>> QiskitBackend(GenericBackendV2(3), layout=[2, 0]).noisy
    True
    """

    def __init__(
        self, backend: Any, *, layout: Sequence[int] | None = None, optimization_level: int = 2
    ) -> None:
        super().__init__(backend.target, layout, optimization_level)
        self.backend, self.name = backend, backend.name
        self.noisy = self.noisy_gates = type(backend).__name__ != "BasicSimulator"

    def sample(self, request: Request) -> Bits:
        from qiskit.exceptions import QiskitError
        from qiskit.primitives import BackendSamplerV2

        simulated = hasattr(self.backend.options, "seed_simulator")
        sampler = BackendSamplerV2(
            backend=self.backend, options={"seed_simulator": request.seed % 2**31} if simulated else {}
        )
        try:
            results = sampler.run(self.compiler.programs(request), shots=request.shots).result()
        except QiskitError as error:
            raise BackendError(f"{self.name} failed: {error.message}") from error
        return sampler_bits(results, request.shots)
