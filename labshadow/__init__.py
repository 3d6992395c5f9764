"""Randomized measurements for the lab: from a circuit to estimates with honest error bars."""

from pathlib import Path

import lazy_loader

__version__ = "0.1.0"

# In a checkout, backends/ and calibration/ stand beside this package; a wheel puts them inside it.
if not (Path(__file__).parent / "backends").is_dir():
    __path__.append(str(Path(__file__).parent.parent))

# The public names are listed in __init__.pyi. Each loads at first use, so that importing labshadow is quick
# and analysis never imports a simulator.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
