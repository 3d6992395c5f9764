"""Size limits, checked before anything is allocated. Raise one by assigning to it."""

from labshadow.errors import SizeLimitError

MAX_QUBITS = 4096
MAX_ARRAY_BYTES = 4 * 2**30
MAX_FILE_BYTES = 2**30
#: How many times its own size another program's file may unpack to, beyond the first 32 MB.
MAX_EXPANSION = 200
#: The cells of a sheet's used range that its file does not list one by one.
MAX_EMPTY_CELLS = 4_000_000
MAX_STATEVECTOR_QUBITS = 26
MAX_DENSITY_MATRIX_QUBITS = 12
#: As estimated from the number of operations, for two cores.
MAX_SIMULATION_SECONDS = 3600
MAX_PAULI_VECTOR_QUBITS = 11
MAX_MATRIX_QUBITS = 8
MAX_SECTOR_QUBITS = 16
MAX_FITTED_QUBITS = 512
MAX_FITTED_BOND = 16
MAX_BLOCK_QUBITS = 24
#: For order 2. Order 1 takes its square.
MAX_RDM_MODES = 32
MAX_SPLIT_TERMS = 5000
MAX_PRECISION_SHOTS = 10**7
MAX_TN_ICE_QUBITS = 64
MAX_CIRCUIT_FILES = 100_000
#: With definitions, counted loops and repeats written out. Stim runs repeats without that, and so takes more.
MAX_CIRCUIT_INSTRUCTIONS = 2_000_000
MAX_STIM_INSTRUCTIONS = 100_000_000
MAX_NESTING = 100
#: The rounds of all while loops in one simulated shot.
MAX_LOOP_ROUNDS = 4096
MAX_BRICKWORK_DEPTH = 8
#: The distinct layers of two-qubit gates whose noise one run learns.
MAX_LEARNED_LAYERS = 32
#: The qubits of a density matrix or a purity that is mitigated, or corrected for a post-selected outcome.
MAX_CORRECTED_QUBITS = 5
MAX_GROUP_BITS = 3
MAX_AMPLITUDE_QUBITS = 64
MAX_NEURAL_STATEVECTOR_QUBITS = 20
MAX_NSQST_EXACT_QUBITS = 14
MAX_NNQST_ROTATED_QUBITS = 8
MAX_OPERATIONS = 2 * 10**12
MAX_DISTILLED_QUBITS = 10
#: The points of one series, and the largest folding factor.
MAX_POINTS = 10_000
MAX_FOLD = 99


def check(what: str, size: float, limit: str, fix: str) -> None:
    """Raise `SizeLimitError` if `size` is above the limit of that name."""
    allowed = globals()[limit]
    if size > allowed:
        raise SizeLimitError(
            f"{what} is {_readable(size)}, above the limit of {_readable(allowed)} "
            f"(labshadow.limits.{limit}). {fix}"
        )


def check_unpacked(what: str, size: float, packed: int) -> None:
    """Refuse a file of `packed` bytes that declares too large a `size`."""
    check(f"The unpacked size of {what}", size, "MAX_ARRAY_BYTES", "Split the file.")
    fix = f"It declares {_readable(size)} bytes. Leave out unused arrays, or save it without compression."
    check(f"The factor by which {what} would grow", (size - 2**25) / max(packed, 1), "MAX_EXPANSION", fix)


def _readable(size: float) -> str:
    return f"{int(size):,}" if size < 1e13 else f"{min(size, 1e300):.1e}"
