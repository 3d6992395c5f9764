"""Settings and bits as the plain arrays that files hold. Bits are packed lowest first."""

from collections.abc import Mapping

import numpy as np

from labshadow import limits
from labshadow._arrays import Array, Bits
from labshadow.data.store.manifest import BranchesRecord, Ensemble
from labshadow.measurements.branches import Branches
from labshadow.measurements.ensembles.clifford import CliffordSettings
from labshadow.measurements.settings import PauliSettings, POVMSettings, Settings, UnitarySettings


def pack_bits(bits: Array) -> Bits:
    """Pack the last axis."""
    return np.packbits(bits, axis=-1, bitorder="little")


def unpack_bits(packed: Array, count: int) -> Bits:
    """The inverse of `pack_bits`."""
    if packed.shape[-1:] != (-(-count // 8),):
        raise ValueError(f"rows of {count} bits were expected")
    return np.unpackbits(packed, axis=-1, count=count, bitorder="little")


def describe_ensemble(settings: Settings) -> Ensemble:
    """The part of the settings that belongs in the manifest."""
    fields = {"kind": settings.kind, "num_qubits": settings.num_qubits, "width": settings.width}
    if isinstance(settings, PauliSettings):
        fields |= {"probabilities": settings.probabilities.tolist(), "ghz": settings.ghz}
    if isinstance(settings, POVMSettings):
        fields["branches"] = [
            BranchesRecord(
                probabilities=each.probabilities.tolist(),
                bras=np.stack([each.bras.real, each.bras.imag], axis=-1).tolist(),
                labels=each.labels.tolist(),
            )
            for each in settings.branches
        ]
    return Ensemble.model_validate(fields)


def encode_settings(settings: Settings) -> dict[str, Array]:
    """The arrays of a settings file."""
    arrays = settings.row_arrays()
    if isinstance(settings, PauliSettings):
        bases = arrays.pop("bases")
        arrays |= {"is_y": pack_bits(bases & 1), "is_z": pack_bits(bases >> 1)}
    if isinstance(settings, CliffordSettings):
        del arrays["signs"]
        arrays["tableaux"] = pack_bits(settings.tables().reshape(len(settings), -1))
    if settings.flips is not None:
        arrays["flips"] = pack_bits(settings.flips)
    return arrays


def decode_settings(ensemble: Ensemble, named: Mapping[str, Array], prefix: str = "") -> Settings:
    """The inverse of `encode_settings`. Arrays that do not fit the ensemble raise ValueError or KeyError."""
    arrays = {name.removeprefix(prefix): array for name, array in named.items() if name.startswith(prefix)}
    n = ensemble.num_qubits
    limits.check("The number of qubits", n, "MAX_QUBITS", "Is the manifest damaged?")
    flips = unpack_bits(arrays["flips"], ensemble.width) if "flips" in arrays else None
    settings: Settings
    if ensemble.kind == "pauli":
        bases = unpack_bits(arrays["is_y"], n) | unpack_bits(arrays["is_z"], n) << np.uint8(1)
        probabilities = np.array(ensemble.probabilities, float).reshape(n, 3)
        settings = PauliSettings(bases=bases, probabilities=probabilities, ghz=ensemble.ghz, flips=flips)
        valid = bool(bases.max() < 3)
    elif ensemble.kind == "unitary":
        settings = UnitarySettings(unitaries=arrays["unitaries"].astype(complex), flips=flips)
        valid = settings.unitaries.shape[1:] == (n, 2, 2)
    elif ensemble.kind == "povm":
        branches = tuple(
            Branches(np.array(each.probabilities), np.array(each.bras) @ [1, 1j], np.array(each.labels))
            for each in ensemble.branches or ()
        )
        picks = arrays["picks"].astype(np.int64)
        settings = POVMSettings(picks=picks, branches=branches, flips=flips)
        valid = bool(((picks >= 0) & (picks < [len(each.bras) for each in branches])).all())
    else:
        tables = unpack_bits(arrays["tableaux"], 2 * n * (2 * n + 1)).reshape(-1, 2 * n, 2 * n + 1)
        packed = CliffordSettings.from_tables(tables)
        settings = CliffordSettings(
            tableaux=packed.tableaux, signs=packed.signs, twirls=arrays.get("twirls"), flips=flips
        )
        valid = True
    same_rows = all(len(array) == len(settings) for array in settings.row_arrays().values())
    if not (valid and same_rows and (settings.num_qubits, settings.width) == (n, ensemble.width)):
        raise ValueError("the settings do not fit the manifest")
    return settings
