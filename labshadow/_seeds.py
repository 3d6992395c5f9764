"""One seed fixes a whole run; every consumer gets an independent stream from it."""

import hashlib
import secrets

import numpy as np

from labshadow._arrays import as_count


def resolve_seed(seed: int | None) -> int:
    """The seed itself, or a fresh one that can be recorded."""
    return secrets.randbits(53) if seed is None else as_count(seed, "seed", least=0)


def child_seed(seed: int, *path: int) -> int:
    """A hashed 62-bit seed. Aer adds small offsets to its seed, so `seed + i` would share shots."""
    return int(np.random.SeedSequence(seed, spawn_key=path).generate_state(1, np.uint64)[0]) >> 2


def seed_of(*parts: bytes) -> int:
    """A 53-bit seed that differs whenever some content does."""
    digest = hashlib.sha256()
    for part in parts:
        digest.update(len(part).to_bytes(8, "little") + part)
    return int.from_bytes(digest.digest()[:8], "little") >> 11
