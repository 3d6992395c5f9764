"""The autoregressive transformer wave function psi(s) = sqrt(p(s)) exp(i theta(s)).

Each logit of p, and theta, is a sum of up to three parts: a fixed tensor train's, direct couplings of pairs of qubits,
and the transformer's. The last two begin at zero, so a network can start exactly from a train.

Basis strings are unsigned 64-bit integers with qubit i at bit i, so a string is also its own index
in a Qiskit statevector.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import BaseModel, ConfigDict, Field, model_validator
from torch import Tensor, nn
from torch.nn import functional

from labshadow._arrays import Array, Complexes, Floats, Words
from labshadow._progress import track
from labshadow.algebra.tensor_trains.mps import MPS
from labshadow.errors import InputError
from labshadow.states.stabilizer_amplitudes import unpack_strings

#: From the weights of some prefixes and the chance that their next bit is 1, the weights of all their
#: 0-children and then of all their 1-children. Children of weight 0 are dropped.
BranchRule = Callable[[Floats, Floats], Floats]

_TOKENS_PER_BATCH = 2**14
#: Up to this size, one pass over all strings is quicker than one over their prefixes.
_FEW_QUBITS = 8


class Architecture(BaseModel):
    """Shape of the network. `separate` gives amplitudes and phases a transformer each.

    `bonds` are those of the tensor train beneath it, if it has one. It then has the couplings too.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    num_qubits: int = Field(ge=1, le=64)
    width: int = Field(default=32, ge=2, le=512)
    layers: int = Field(default=2, ge=1, le=16)
    heads: int = Field(default=4, ge=1)
    separate: bool = False
    bonds: tuple[Annotated[int, Field(ge=1, le=256)], ...] | None = None

    @model_validator(mode="after")
    def _heads_divide_width(self) -> "Architecture":
        if self.width % self.heads:
            raise ValueError(f"width ({self.width}) must be a multiple of heads ({self.heads})")
        if self.bonds is not None and len(self.bonds) != self.num_qubits - 1:
            raise ValueError("there must be one bond between each qubit and the next")
        return self

    def gradient_bytes(self, strings: int) -> int:
        """Roughly the activations that a gradient over this many strings holds: 12 floats per unit and layer."""
        return 48 * strings * (self.num_qubits + 1) * self.width * self.layers


class _Layer(nn.Module):
    """Causal self-attention and a two-layer perceptron, each on a residual path."""

    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.attention_norm = nn.LayerNorm(width)
        self.query_key_value = nn.Linear(width, 3 * width)
        self.attention_out = nn.Linear(width, width)
        self.perceptron = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 2 * width), nn.GELU(), nn.Linear(2 * width, width)
        )

    def forward(self, hidden: Tensor, past: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return the output and the keys and values so far. With `past`, `hidden` is one new token."""
        batch, length, width = hidden.shape
        projected = self.query_key_value(self.attention_norm(hidden))
        projected = projected.view(batch, length, 3, self.heads, -1).permute(2, 0, 3, 1, 4)
        query, memory = projected[0], projected[1:]
        if past is not None:
            memory = torch.cat([past, memory], dim=3)
        keys, values = memory[0], memory[1]
        attended = functional.scaled_dot_product_attention(query, keys, values, is_causal=past is None)
        hidden = hidden + self.attention_out(attended.transpose(1, 2).reshape(batch, length, width))
        return hidden + self.perceptron(hidden), memory


class _Transformer(nn.Module):
    """Position j of the output depends on the first j bits; position 0 is a start token."""

    def __init__(self, shape: Architecture) -> None:
        super().__init__()
        # One vector per (position, bit), which spares the layers from learning to bind the two.
        self.embedding = nn.Embedding(2 * (shape.num_qubits + 1), shape.width)
        nn.init.normal_(self.embedding.weight, std=0.3)
        self.layers = nn.ModuleList(_Layer(shape.width, shape.heads) for _ in range(shape.layers))

    def forward(self, bits: Tensor) -> Tensor:
        tokens = functional.pad(bits, (1, 0))
        hidden: Tensor = self.embedding(tokens + 2 * torch.arange(tokens.shape[1], device=bits.device))
        for layer in self.layers:
            hidden, _ = layer(hidden)
        return hidden

    def extend(self, bit: Tensor, position: int, pasts: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """Output at `position` alone, given the keys and values of the earlier positions."""
        hidden = self.embedding(bit[:, None] + 2 * position)
        memories = []
        for index, layer in enumerate(self.layers):
            hidden, memory = layer(hidden, pasts[index] if pasts else None)
            memories.append(memory)
        return hidden[:, 0], memories

    def every_prefix(self, sites: int) -> list[Tensor]:
        """For each position j, its output on all 2**j prefixes. Strings that share a prefix share its work."""
        outputs, pasts = [], list[Tensor]()
        for position in range(sites + 1):
            last_bit = 2 * torch.arange(2**position, device=self.embedding.weight.device) >> position
            hidden, pasts = self.extend(last_bit, position, [torch.cat([past, past], 1) for past in pasts])
            outputs.append(hidden)
        return outputs


class WaveFunction(nn.Module):
    """A normalised state: one logit per site gives p, and a linear map of all sites gives theta."""

    def __init__(self, shape: Architecture, seed: int = 0) -> None:
        super().__init__()
        self.shape = shape
        sites = shape.num_qubits
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            self.body = _Transformer(shape)
            self.phase_body = _Transformer(shape) if shape.separate else None
        # Zero heads start from the uniform superposition, which has weight on every string.
        self.logit_head = nn.Parameter(torch.zeros(sites, shape.width))
        self.logit_bias = nn.Parameter(torch.zeros(sites))
        self.phase_head = nn.Parameter(torch.zeros(sites + 1, shape.width))
        if shape.bonds is not None:
            self.couplings = nn.Parameter(torch.zeros(2, sites, sites))  # of the logits, and of the phase
            for site, (left, right) in enumerate(pairwise([1, *shape.bonds, 1])):
                self.register_buffer(f"train_{site}", torch.zeros(left, 2, right, 2))

    @classmethod
    def on_train(cls, shape: Architecture, tensors: MPS, seed: int) -> "WaveFunction":
        """The state of right-canonical tensors of norm 1, with qubit j on site j."""
        network = cls(shape.model_copy(update={"bonds": tuple(len(each) for each in tensors[1:])}), seed)
        for site, tensor in enumerate(tensors):
            parts = np.stack([tensor.real, tensor.imag], -1)
            network.get_buffer(f"train_{site}").copy_(network.tensor(parts))
        return network

    def train_tensors(self) -> MPS:
        """Those of the train beneath."""
        return [to_numpy(self.get_buffer(f"train_{s}")) @ [1, 1j] for s in range(self.shape.num_qubits)]

    @property
    def is_untrained(self) -> bool:
        """Whether nothing is added to the train beneath, or else to the uniform superposition."""
        added = [self.logit_head, self.logit_bias, self.phase_head]
        return not any(each.any() for each in added + ([] if self.shape.bonds is None else [self.couplings]))

    @property
    def _transformer_is_idle(self) -> bool:
        learning = torch.is_grad_enabled() and self.phase_head.requires_grad
        return not (learning or self.phase_head.any() or self.logit_head.any())

    def train_transformer(self, wanted: bool) -> None:
        """Whether it learns. Until it has, it adds nothing and costs nothing."""
        self.logit_head.requires_grad_(wanted)
        self.phase_head.requires_grad_(wanted)

    @property
    def device(self) -> torch.device:
        return self.logit_bias.device

    def freeze_probabilities(self) -> None:
        """Leave only the phases trainable."""
        for parameter in (*self.body.parameters(), self.logit_head, self.logit_bias):
            parameter.requires_grad_(False)

    def tensor(self, values: Array) -> Tensor:
        """Real values as a tensor of the network's type and device."""
        return torch.tensor(values, dtype=self.logit_bias.dtype, device=self.device)

    def forward(self, strings: Words) -> tuple[Tensor, Tensor]:
        """Return log p(s) and theta(s)."""
        bits = self._bits(strings)
        logits, theta = self._beneath(strings)
        if not self._transformer_is_idle:
            hidden = self.body(bits)
            logits = logits + self._logits(hidden)
            theta = theta + self._phases(hidden if self.phase_body is None else self.phase_body(bits))
        return _log_probabilities(logits, bits), theta

    def everything(self) -> tuple[Tensor, Tensor]:
        """`forward` on `all_strings`."""
        n = self.shape.num_qubits
        if n <= _FEW_QUBITS:
            return self.forward(all_strings(n))
        logits, theta = self._beneath(all_strings(n))
        if not self._transformer_is_idle:
            hidden = self.body.every_prefix(n)
            own = [(hidden[j] @ self.logit_head[j]).repeat(2 ** (n - j)) for j in range(n)]
            hidden = hidden if self.phase_body is None else self.phase_body.every_prefix(n)
            turns = [(hidden[j] @ self.phase_head[j]).repeat(2 ** (n - j)) for j in range(n + 1)]
            logits, theta = logits + torch.stack(own, 1), theta + torch.stack(turns).mean(0)
        return _log_probabilities(logits, self._bits(all_strings(n))), theta

    def vector(self) -> Complexes:
        """All amplitudes, without gradients."""
        with torch.no_grad():
            return to_amplitudes(*self.everything())

    def log_probabilities(self, strings: Words) -> Tensor:
        """Of a network without a train, as is `phases`."""
        bits = self._bits(strings)
        return _log_probabilities(self._logits(self.body(bits)) + self.logit_bias, bits)

    def phases(self, strings: Words) -> Tensor:
        return self._phases((self.phase_body or self.body)(self._bits(strings)))

    def _beneath(self, strings: Words) -> tuple[Tensor, Tensor]:
        """The logits and theta without the transformer."""
        n = self.shape.num_qubits
        if self.shape.bonds is None:
            return self.logit_bias.expand(len(strings), n), self.logit_bias.new_zeros(len(strings))
        bits = unpack_strings(strings, n)
        whole = len(strings) == 2**n and np.array_equal(strings, all_strings(n))
        logits, theta = self._whole_train if whole else _train_terms(self.train_tensors(), bits)
        spins, (to_logits, to_phase) = self.tensor(1.0 - 2 * bits), self.couplings
        turns = ((spins @ to_phase.triu(1) + to_phase.diagonal()) * spins).sum(1)
        return self.tensor(logits) + self.logit_bias + spins @ to_logits.triu(1), self.tensor(theta) + turns

    @cached_property
    def _whole_train(self) -> tuple[Floats, Floats]:
        n = self.shape.num_qubits
        return _train_terms(self.train_tensors(), unpack_strings(all_strings(n), n))

    def amplitudes(self, strings: Words) -> Complexes:
        """psi(s) without gradients, in batches of bounded memory."""
        result = np.empty(len(strings), dtype=np.complex128)
        size = _TOKENS_PER_BATCH // self.shape.num_qubits
        with torch.no_grad():
            for first in track(range(0, len(strings), size), "Amplitudes", -(-len(strings) // size)):
                result[first : first + size] = to_amplitudes(*self(strings[first : first + size]))
        return result

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Words, Floats]:
        """Exact samples from p, as distinct strings and their counts.

        Counts are split binomially down the tree of prefixes, so the cost follows the number of
        distinct strings and not the number of samples.
        """

        def split(counts: Floats, chance_of_one: Floats) -> Floats:
            ones = rng.binomial(counts.astype(np.int64), chance_of_one)
            return np.concatenate([counts - ones, ones])

        return self._grow(float(count), split)

    def likeliest(self, limit: int, floor: float) -> Words:
        """Up to `limit` strings of probability above `floor`, by beam search."""

        def prune(probabilities: Floats, chance_of_one: Floats) -> Floats:
            children = np.concatenate([probabilities * (1 - chance_of_one), probabilities * chance_of_one])
            children[children < min(floor, children.max())] = 0
            children[np.argsort(-children)[limit:]] = 0
            return children

        return self._grow(1.0, prune)[0]

    def _grow(self, weight: float, branch: BranchRule) -> tuple[Words, Floats]:
        strings, weights = np.zeros(1, dtype=np.uint64), np.array([weight])
        bit = np.zeros(1, dtype=np.int64)
        pasts: list[Tensor] = []
        with torch.no_grad():
            for site in range(self.shape.num_qubits):
                hidden, pasts = self.body.extend(torch.tensor(bit, device=self.device), site, pasts)
                logits = to_numpy(hidden @ self.logit_head[site] + self._beneath(strings)[0][:, site])
                children = branch(weights, (1 + np.tanh(logits / 2)) / 2)
                alive = np.flatnonzero(children)
                bit, parent = np.divmod(alive, len(strings))
                strings = strings[parent] | (bit.astype(np.uint64) << np.uint64(site))
                weights = children[alive]
                rows = torch.tensor(parent, device=self.device)
                pasts = [past.index_select(1, rows) for past in pasts]
        return strings, weights

    def _bits(self, strings: Words) -> Tensor:
        bits = unpack_strings(strings, self.shape.num_qubits)
        return torch.tensor(bits.astype(np.int64), device=self.device)

    def _logits(self, hidden: Tensor) -> Tensor:
        return (hidden[:, :-1] * self.logit_head).sum(-1)

    def _phases(self, hidden: Tensor) -> Tensor:
        # Scaled so that one optimiser step turns a phase by a similar angle on any register.
        return (hidden * self.phase_head).sum((1, 2)) / hidden.shape[1]


def _log_probabilities(logits: Tensor, bits: Tensor) -> Tensor:
    return functional.logsigmoid((2 * bits - 1) * logits).sum(-1)


def _train_terms(tensors: MPS, bits: Array) -> tuple[Floats, Floats]:
    """Each site's logit given the bits before it, and each string's phase, in a right-canonical train."""
    vectors, rows, logits = np.ones((len(bits), 1), complex), np.arange(len(bits)), np.empty(bits.shape)
    for site, tensor in enumerate(tensors):
        branches = np.tensordot(vectors, tensor, 1)
        weights = np.vecdot(branches, branches).real + 1e-30
        logits[:, site] = np.log(weights[:, 1] / weights[:, 0])
        vectors = branches[rows, bits[:, site]] / np.sqrt(weights[rows, bits[:, site], None])
    return logits, np.angle(vectors[:, 0])


def all_strings(num_qubits: int) -> Words:
    """Every basis string, in the order of a statevector."""
    return np.arange(2**num_qubits, dtype=np.uint64)


def to_numpy(values: Tensor) -> Floats:
    """A tensor's values in double precision, off the device and the graph."""
    return np.asarray(values.detach().cpu().numpy(), dtype=np.float64)


def to_amplitudes(log_p: Tensor, theta: Tensor) -> Complexes:
    """psi, off the device and the graph."""
    return np.asarray(np.exp(to_numpy(log_p) / 2 + 1j * to_numpy(theta)))


def as_device(device: Any) -> torch.device:
    """A torch device that exists and can compute."""
    try:
        torch.zeros(1, device=device).cpu()
        return torch.device(device)
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f'torch cannot use the device {device!r} ({reason}). Try device="cpu".') from None
