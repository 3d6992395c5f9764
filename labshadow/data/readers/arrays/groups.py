"""Choosing among the groups of an HDF5 file, or the structs of a MATLAB file."""

from labshadow._arrays import Array
from labshadow.data.readers.columns import listed, role_of
from labshadow.data.readers.reading import Reading
from labshadow.data.readers.roles import ROLES


def one_group(arrays: dict[str, Array], origin: str, reading: Reading) -> dict[str, Array]:
    """The arrays of the group that `sheet` names, with those above it; or all, if only one group has outcomes."""
    parents = {path: path.rpartition("/")[0] for path in arrays}
    if (wanted := reading.take("sheet")) is not None:
        group = str(wanted).strip("/")
        if not any(f"{parent}/".startswith(f"{group}/") for parent in parents.values()):
            groups = sorted(set(parents.values()) - {""})
            raise reading.error(f"there is no group {wanted!r}. The groups are {listed(groups) or 'none'}.")
        arrays = {
            path: array
            for path, array in arrays.items()
            if path.startswith(f"{group}/") or not parents[path] or group.startswith(f"{parents[path]}/")
        }
    holders = {parents[path] for path in arrays if role_of(path.rpartition("/")[2], ROLES) == "bitstring"}
    if len(holders) > 1 and "bitstring" not in reading.chosen:
        raise reading.error(
            f"the groups {listed(sorted(holders))} each hold outcomes. Choose one with --sheet NAME (sheet=)."
        )
    return (
        {path: _without_padding(path, array) for path, array in arrays.items()}
        if origin == "MATLAB"
        else arrays
    )


def _without_padding(path: str, array: Array) -> Array:
    """MATLAB has no scalars: a single number is a 1 × 1 matrix."""
    shaped = role_of(path.rpartition("/")[2], ROLES) in ("basis", "bitstring")
    if array.size == 1 and not shaped:
        return array.reshape(())
    return array.ravel() if array.ndim == 2 and len(array) == 1 and not shaped else array
