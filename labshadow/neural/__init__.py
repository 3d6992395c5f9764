"""Neural estimators: the noise-aware corrector and neural-shadow tomography. They need the `neural` extra."""

from labshadow.errors import require_extra

require_extra("torch", "neural")
require_extra("safetensors", "neural")
