"""Settings as the record and the plain arrays that files hold. Each ensemble encodes its own."""

from collections.abc import Mapping
from dataclasses import replace

from labshadow import limits
from labshadow._arrays import Array, pack_bits, unpack_bits
from labshadow.data.store.manifest import Ensemble
from labshadow.errors import InputError
from labshadow.measurements.ensembles.base import Settings
from labshadow.measurements.ensembles.registry import ENSEMBLES


def describe_ensemble(settings: Settings) -> Ensemble:
    """The part of the settings that belongs in the manifest."""
    return Ensemble(
        kind=settings.kind, num_qubits=settings.num_qubits, width=settings.width, **settings.record()
    )


def encode_settings(settings: Settings) -> dict[str, Array]:
    """The arrays of a settings file."""
    return settings.encode() | ({} if settings.flips is None else {"flips": pack_bits(settings.flips)})


def decode_settings(ensemble: Ensemble, named: Mapping[str, Array], prefix: str = "") -> Settings:
    """The inverse of `encode_settings`. Arrays that do not fit the ensemble raise ValueError or KeyError."""
    if ensemble.kind not in ENSEMBLES:
        raise InputError(
            f"These settings are of the kind {ensemble.kind!r}, which this labshadow does not know. Upgrade labshadow."
        )
    arrays = {name.removeprefix(prefix): array for name, array in named.items() if name.startswith(prefix)}
    limits.check("The number of qubits", ensemble.num_qubits, "MAX_QUBITS", "Is the manifest damaged?")
    settings = ENSEMBLES[ensemble.kind].decode(ensemble.model_dump(), arrays)
    if "flips" in arrays:
        settings = replace(settings, flips=unpack_bits(arrays["flips"], ensemble.width))
    same_rows = all(len(array) == len(settings) for array in settings.row_arrays().values())
    if not (same_rows and (settings.num_qubits, settings.width) == (ensemble.num_qubits, ensemble.width)):
        raise ValueError("the settings do not fit the manifest")
    return settings
