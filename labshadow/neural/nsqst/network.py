"""The autoregressive transformer wave function psi(s) = sqrt(p(s)) exp(i theta(s)).

Basis strings are unsigned 64-bit integers with qubit i at bit i, so a string is also its own index
in a Qiskit statevector.
"""

from collections.abc import Callable

import numpy as np
import torch
from pydantic import BaseModel, ConfigDict, Field, model_validator
from torch import Tensor, nn
from torch.nn import functional

from labshadow._arrays import Array, Complexes, Floats, Words
from labshadow._progress import track
from labshadow.states.stabilizer_amplitudes import unpack_strings

#: From the weights of some prefixes and the chance that their next bit is 1, the weights of all their
#: 0-children and then of all their 1-children. Children of weight 0 are dropped.
BranchRule = Callable[[Floats, Floats], Floats]

_TOKENS_PER_BATCH = 2**14


class Architecture(BaseModel):
    """Shape of the network. `separate` gives amplitudes and phases a transformer each."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    num_qubits: int = Field(ge=1, le=64)
    width: int = Field(default=32, ge=2, le=512)
    layers: int = Field(default=2, ge=1, le=16)
    heads: int = Field(default=4, ge=1)
    separate: bool = False

    @model_validator(mode="after")
    def _heads_divide_width(self) -> "Architecture":
        if self.width % self.heads:
            raise ValueError(f"width ({self.width}) must be a multiple of heads ({self.heads})")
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
        attended = functional.scaled_dot_product_attention(
            query, memory[0], memory[1], is_causal=past is None
        )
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
        hidden = self.body(bits)
        phase_hidden = hidden if self.phase_body is None else self.phase_body(bits)
        return self._log_probabilities(hidden, bits), self._phases(phase_hidden)

    def log_probabilities(self, strings: Words) -> Tensor:
        bits = self._bits(strings)
        return self._log_probabilities(self.body(bits), bits)

    def phases(self, strings: Words) -> Tensor:
        return self._phases((self.phase_body or self.body)(self._bits(strings)))

    def amplitudes(self, strings: Words) -> Complexes:
        """psi(s) without gradients, in batches of bounded memory."""
        result = np.empty(len(strings), dtype=np.complex128)
        size = _TOKENS_PER_BATCH // self.shape.num_qubits
        with torch.no_grad():
            for first in track(range(0, len(strings), size), "Amplitudes", -(-len(strings) // size)):
                log_p, theta = self(strings[first : first + size])
                result[first : first + size] = np.exp(to_numpy(log_p) / 2 + 1j * to_numpy(theta))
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
                logits = to_numpy(hidden @ self.logit_head[site] + self.logit_bias[site])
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

    def _log_probabilities(self, hidden: Tensor, bits: Tensor) -> Tensor:
        logits = (hidden[:, :-1] * self.logit_head).sum(-1) + self.logit_bias
        return functional.logsigmoid((2 * bits - 1) * logits).sum(-1)

    def _phases(self, hidden: Tensor) -> Tensor:
        # Scaled so that one optimiser step turns a phase by a similar angle on any register.
        return (hidden * self.phase_head).sum((1, 2)) / hidden.shape[1]


def all_strings(num_qubits: int) -> Words:
    """Every basis string, in the order of a statevector."""
    return np.arange(2**num_qubits, dtype=np.uint64)


def to_numpy(values: Tensor) -> Floats:
    """A tensor's values in double precision, off the device and the graph."""
    return np.asarray(values.detach().cpu().numpy(), dtype=np.float64)
