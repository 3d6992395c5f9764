"""Neural estimators: the noise-aware corrector and neural-shadow tomography. They need the `neural` extra."""

import lazy_loader

from labshadow.errors import require_extra

require_extra("torch", "neural")
require_extra("safetensors", "neural")

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
