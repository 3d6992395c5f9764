import json
import warnings
from pathlib import Path

import pytest

import labshadow as ls


@pytest.fixture
def read(here):
    """Saves text, bytes or JSON, and gives the dataset and all its warnings as one string."""

    def load(content, **options):
        if not isinstance(content, str | bytes):
            content = json.dumps(content)
        Path("data").write_bytes(content.encode() if isinstance(content, str) else content)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            return ls.load("data", **options), " ".join(str(each.message) for each in caught)

    return load


@pytest.fixture
def z(read):
    """The number of shots, then the mean of (-1)**bit for each qubit, straight from the bits."""

    def means(content, **options):
        data = read(content, **options)[0]
        return pytest.approx((data.num_shots, *(1 - 2.0 * data.shot_bits).mean(0)))

    return means
