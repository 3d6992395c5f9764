"""How MATLAB and Julia users write bases and bits: counted from 1, or as eigenvalues. NumPy files may do neither."""

import numpy as np

from labshadow._arrays import Array, Bits, as_bits
from labshadow.data.readers.reading import Reading

EIGENVALUES = "The outcomes are taken to be eigenvalues: +1 is bit 0, and -1 is bit 1."


def plain_bits(array: Array, origin: str, reading: Reading) -> Bits:
    """Zeros and ones, from eigenvalues if there is a -1 to show that they are such."""
    if origin != "NumPy" and array.dtype.kind in "iuf":
        if (array == -1).any() and np.isin(array, (1, -1)).all():
            reading.note(EIGENVALUES)
            return as_bits(array < 0, "bits")
        if origin == "MATLAB" and (array == 1).all():
            raise reading.error(
                "every outcome is 1, which may be a bit or an eigenvalue. Save the bits as logical(bits)."
            )
    return as_bits(array, "bits")


def plain_bases(array: Array, origin: str, reading: Reading) -> Array:
    """Letters or 0, 1, 2, from 1, 2, 3 if there is a 3 to show that they count from 1."""
    if origin == "NumPy" or array.dtype.kind not in "iuf" or not np.isin(array, (1, 2, 3)).all():
        return array
    if (array == 3).any():
        reading.note("The bases are taken to count from 1: X, Y and Z are 1, 2 and 3.")
        return array - 1
    if origin == "MATLAB":
        raise reading.error(
            "the bases hold no 0 and no 3, so X, Y, Z may be 0, 1, 2 or 1, 2, 3. Save them as letters."
        )
    reading.note("The bases hold no 0 and no 3. X, Y and Z are taken to be 0, 1 and 2.")
    return array
