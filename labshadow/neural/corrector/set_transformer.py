"""The set transformer of Lee et al., ICML 2019, with a mask for sets of different sizes."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional


class AttentionBlock(nn.Module):
    """Multi-head attention of queries over keys, then a feed-forward layer, each with a skip connection."""

    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.query = nn.Linear(width, width)
        self.key_value = nn.Linear(width, 2 * width)
        self.feed_forward = nn.Linear(width, width)

    def forward(self, queries: Tensor, keys: Tensor, mask: Tensor | None = None) -> Tensor:
        """Map (sets, queries, width) to the same shape.

        `mask` is (sets, keys): True where a key is real, or the logarithm of how many equal keys it stands for.
        """
        queries = self.query(queries).expand(len(keys), -1, -1)
        keys, values = self.key_value(keys).chunk(2, dim=-1)
        attended = functional.scaled_dot_product_attention(
            self._by_head(queries),
            self._by_head(keys),
            self._by_head(values),
            attn_mask=None if mask is None else mask[:, None, None, :],
        )
        hidden: Tensor = queries + attended.transpose(1, 2).flatten(2)
        return hidden + functional.silu(self.feed_forward(hidden))

    def _by_head(self, rows: Tensor) -> Tensor:
        return torch.unflatten(rows, -1, (self.heads, -1)).transpose(1, 2)


class Pooling(nn.Module):
    """PMA: a fixed number of learned seed vectors attend to the set."""

    def __init__(self, width: int, heads: int, seeds: int) -> None:
        super().__init__()
        self.seeds = nn.Parameter(torch.empty(1, seeds, width))
        self.attention = AttentionBlock(width, heads)

    def forward(self, elements: Tensor, mask: Tensor | None) -> Tensor:
        """Map (sets, elements, width) to (sets, seeds, width)."""
        pooled: Tensor = self.attention(self.seeds, elements, mask)
        return pooled


class InducedBlock(nn.Module):
    """ISAB: elements attend to a few summaries of their set, at a cost linear in its size."""

    def __init__(self, width: int, heads: int, inducing_points: int) -> None:
        super().__init__()
        self.summarize = Pooling(width, heads, inducing_points)
        self.broadcast = AttentionBlock(width, heads)

    def forward(self, elements: Tensor, mask: Tensor | None) -> Tensor:
        """Map (sets, elements, width) to the same shape."""
        updated: Tensor = self.broadcast(elements, self.summarize(elements, mask))
        return updated


class SetTransformer(nn.Module):
    """Two ISAB, a PMA, two SAB and a linear layer: a function of a set that ignores order and padding.

    Attention takes averages, so it cannot tell how large a set is. Such facts about the whole set enter as
    `context`, a second token beside the pooled one. The output layer starts at zero.

    >>> network = SetTransformer(features=3, context=1, outputs=2, width=8, heads=2, inducing_points=2, seed=0)
    >>> network(torch.ones(5, 10, 3), torch.ones(5, 1)).shape
    torch.Size([5, 2])
    """

    def __init__(
        self,
        *,
        features: int,
        context: int,
        outputs: int,
        width: int,
        heads: int,
        inducing_points: int,
        seed: int,
    ) -> None:
        super().__init__()
        with torch.device("meta"):  # layers built on a real device draw from torch's global generator
            self.embed = nn.Linear(features, width)
            self.embed_context = nn.Sequential(
                nn.Linear(context, 4 * width), nn.SiLU(), nn.Linear(4 * width, width)
            )
            self.encoder = nn.ModuleList(InducedBlock(width, heads, inducing_points) for _ in range(2))
            self.pool = Pooling(width, heads, seeds=1)
            self.decoder = nn.ModuleList(AttentionBlock(width, heads) for _ in range(2))
            self.output = nn.Linear(2 * width, outputs)
        self.to_empty(device="cpu")
        generator = torch.Generator().manual_seed(seed)
        for name, parameter in self.named_parameters():
            if name.startswith("output") or name.endswith("bias"):
                nn.init.zeros_(parameter)
            else:
                bound = math.sqrt(2 / parameter.shape[-1])
                nn.init.uniform_(parameter, -bound, bound, generator=generator)

    def forward(self, elements: Tensor, context: Tensor, mask: Tensor | None = None) -> Tensor:
        """Map (sets, elements, features) and (sets, context) to (sets, outputs)."""
        hidden = self.embed(elements)
        for block in self.encoder:
            hidden = block(hidden, mask)
        tokens = torch.cat([self.pool(hidden, mask), self.embed_context(context)[:, None]], dim=1)
        for block in self.decoder:
            tokens = block(tokens, tokens)
        outputs: Tensor = self.output(tokens.flatten(1))
        return outputs
