"""The optimiser of every network here: Adam, with a warm-up, a cosine decay and clipped gradients."""

import math
from collections.abc import Iterable

import torch


class ScheduledAdam:
    """The learning rate rises over `warm_up` steps, and falls to zero at `steps`.

    `memory` is the decay rate of Adam's mean squared gradient.
    """

    def __init__(
        self,
        parameters: Iterable[torch.nn.Parameter],
        learning_rate: float,
        steps: int,
        *,
        warm_up: int,
        memory: float = 0.999,
    ) -> None:
        self._parameters = [parameter for parameter in parameters if parameter.requires_grad]
        self._learning_rate, self._steps, self._warm_up, self._taken = learning_rate, steps, warm_up, 0
        self._fused = self._parameters[0].device.type in ("cpu", "cuda")
        self._adam = torch.optim.Adam(self._parameters, learning_rate, betas=(0.9, memory), fused=self._fused)

    def descend(self, loss: torch.Tensor) -> None:
        """Take one step down the gradient of a scalar."""
        decay = (1 + math.cos(math.pi * self._taken / self._steps)) / 2
        self._taken += 1
        self._adam.param_groups[0]["lr"] = self._learning_rate * decay * min(1, self._taken / self._warm_up)
        self._adam.zero_grad()
        torch.autograd.backward(loss)
        torch.nn.utils.clip_grad_norm_(self._parameters, 1.0, foreach=self._fused)
        self._adam.step()
