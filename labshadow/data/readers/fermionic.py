"""Fermionic Hamiltonians, from FCIDUMP files and from the operators of OpenFermion and Qiskit Nature."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from labshadow import _files, limits
from labshadow._arrays import Array, Floats, Ints, as_choice, as_count
from labshadow._imports import class_names
from labshadow.algebra.fermions import MAPPINGS, mapped_sum
from labshadow.algebra.notations.pauli_sums import as_coefficient
from labshadow.caveats import warn
from labshadow.errors import InputError

#: The modes of some products, which factors create, and the coefficients.
Part = tuple[Ints, Sequence[bool], Array]
SPINS = ("blocked", "interleaved")
#: Programs print integrals that should be equal to about this many hartree.
_PRINTED = 1e-7


def to_qubits(
    operator: Any, mapping: str = "jordan-wigner", *, spins: str | None = None, modes: int | None = None
) -> Any:
    """A Hermitian fermionic operator as a `SparsePauliOp`, with one qubit for each mode, or spin orbital.

    Args:
        operator: The path of an FCIDUMP file, whose core energy is included; a `FermionOperator` or an
            `InteractionOperator` of OpenFermion; or a `FermionicOp` of Qiskit Nature. Operators keep their own modes.
        mapping: "jordan-wigner", "parity" (without removing any qubit) or "bravyi-kitaev".
        spins: For a file of m orbitals, which it must be given. "blocked" makes orbital i the modes i (up) and m + i
            (down), as Qiskit Nature does. "interleaved" makes it 2i and 2i + 1, as OpenFermion does.
        modes: Their number, if the operator does not state it. Only Jordan-Wigner can do without.

    >>> _ = Path("atom.fcidump").write_text("&FCI NORB=1, NELEC=2 &END\\n 0.8 1 1 1 1\\n -1.0 1 1 0 0\\n 0 0 0 0 0")
    >>> to_qubits("atom.fcidump", spins="blocked").to_list(array=True)["coeffs"].real.round(2).tolist()
    [-0.8, 0.3, 0.3, 0.2]
    """
    from qiskit.quantum_info import PauliList, SparsePauliOp

    as_choice(mapping, "mapping", MAPPINGS)
    stated: int | None
    if isinstance(operator, str | os.PathLike):
        parts, stated = _of_file(Path(operator), spins)
    elif spins is not None:
        raise InputError("An operator has numbered its spin orbitals already, so leave out spins.")
    else:
        parts, stated = _of_operator(operator)
    used = max((int(which.max(initial=-1)) for which, _, _ in parts), default=-1) + 1
    if modes is None and stated is None and mapping != "jordan-wigner":
        raise InputError(
            f"The mapping {mapping} depends on the number of modes, which this operator lacks. Give modes."
        )
    count = (stated or max(used, 1)) if modes is None else as_count(modes, "modes")
    if count < used or count != (stated or count):
        raise InputError(f"The operator has {max(used, stated or 0)} modes, not {count}.")
    limits.check("The number of modes", count, "MAX_QUBITS", "Check the operator's indices.")
    if not all(np.isfinite(values).all() for _, _, values in parts):
        raise InputError("The operator has a coefficient that is NaN or infinite.")
    found = mapped_sum(parts, count, mapping)
    digits = np.pad(found.terms, [(1, 0), (0, 0)])
    paulis = PauliList.from_symplectic(digits > 1, (digits == 1) | (digits == 2))
    return SparsePauliOp(paulis, np.append(found.constants, found.coefficients.toarray()))


def _of_operator(operator: Any) -> tuple[list[Part], int | None]:
    kinds = class_names(operator)
    if "InteractionOperator" in kinds:
        return list(_of_tensors(operator.n_body_tensors)), operator.n_qubits
    if "FermionOperator" in kinds:
        terms, stated = list(operator.terms.items()), None
    elif "FermionicOp" in kinds:
        terms = [([(mode, sign == "+") for sign, mode in term], value) for term, value in operator.terms()]
        stated = operator.num_spin_orbitals
    else:
        raise InputError(
            f"Cannot map a {type(operator).__name__}. Give an FCIDUMP file, a FermionOperator, an InteractionOperator "
            "or a FermionicOp. Qiskit Nature's second_q_op() gives the last, without the nuclear repulsion."
        )
    alike: dict[tuple[bool, ...], list[tuple[list[int], complex]]] = {}
    for term, value in terms:
        creates = tuple(bool(action) for _, action in term)
        alike.setdefault(creates, []).append(([mode for mode, _ in term], as_coefficient(value)))
    parts: list[Part] = [
        (np.array([modes for modes, _ in own], int), creates, np.array([value for _, value in own]))
        for creates, own in alike.items()
    ]
    return parts, stated


def _of_tensors(tensors: Mapping[tuple[int, ...], Any]) -> Iterator[Part]:
    for creates, tensor in tensors.items():
        if len(which := np.argwhere(tensor := np.asarray(tensor))):
            yield which, list(map(bool, creates)), np.ravel(tensor[tuple(which.T)])


def _of_file(path: Path, spins: str | None) -> tuple[list[Part], int]:
    """H = E + Σ h_pq a†p aq + ½ Σ (pq|rs) a†p a†r as aq, where p and q have one spin, and so have r and s."""
    core, one, two = _integrals(path)
    if spins is None:
        raise InputError(
            f'{path.name} does not say in which order the spin orbitals go onto the qubits. Give spins="blocked" (all '
            'up, then all down, as in Qiskit Nature) or "interleaved" (as in OpenFermion), to match your circuit.'
        )
    modes: Ints = np.arange(2 * len(one))
    modes = modes.reshape(2, -1) if as_choice(spins, "spins", SPINS) == "blocked" else modes.reshape(-1, 2).T
    parts = []
    tensors = {(): core, (1, 0): one, (1, 1, 0, 0): two.transpose(0, 2, 3, 1) / 2}
    for which, creates, values in _of_tensors(tensors):
        for own in np.ndindex(*[2] * (len(creates) // 2)):
            parts.append((modes[np.array(own + own[::-1], int), which], creates, values))
    return parts, modes.size


def _integrals(path: Path) -> tuple[Floats, Floats, Floats]:
    """The core energy, h and (pq|rs) of real, restricted orbitals (Knowles and Handy, Comput. Phys. Commun. 54, 75)."""
    text = _files.read_text(path)
    if not (header := re.match(r"\s*[&$]FCI\b([^/&$]*)(?:[&$]END|/|\$)", text, re.IGNORECASE)):
        raise InputError(f"{path} is not an FCIDUMP file, which begins with &FCI NORB=… and &END.")
    fields = dict(re.findall(r"\b([A-Z]\w*)\s*=\s*([^\s,]*)", header[1].upper()))
    if odd := [
        name for name in ("UHF", "IUHF", "TREL", "COMPLEX") if re.match(r"\.?[T1-9]", fields.get(name, ""))
    ]:
        raise InputError(
            f"{path} states {odd[0]}, but only real, restricted orbitals are read. Pass an operator."
        )
    if not re.fullmatch(r"0*[1-9][0-9]{0,5}", fields.get("NORB", "")):
        raise InputError(f"{path} does not state its number of orbitals as NORB.")
    size = int(fields["NORB"]) + 1
    limits.check(
        f"The memory for the integrals of {path.name}",
        40 * size**4,
        "MAX_ARRAY_BYTES",
        "Choose an active space.",
    )
    table, first = np.full([size] * 4, np.nan), text.count("\n", 0, header.end()) + 1
    for number, line in enumerate(text[header.end() :].split("\n"), first):
        try:
            if not (words := line.upper().replace("D", "E").replace(",", " ").split()):
                continue
            value, (p, q, r, s) = float(words[0]), map(int, words[1:])
            if not (np.isfinite(value) and 0 <= min(p, q, r, s) <= max(p, q, r, s) < size):
                raise ValueError
            orbitals = 4 - (p, q, r, s).count(0)
            if orbitals == 3 or 0 in (p, q, r, s)[:orbitals]:  # a line names 0, 1, 2 or 4, and then zeros
                raise ValueError
        except ValueError:
            raise InputError(
                f"{path}, line {number}: expected a real value and four orbitals up to NORB, not {line.strip()[:60]!r}."
            ) from None
        pairs = sorted((p, q)), sorted((r, s))
        place = (*max(pairs), *min(pairs))
        if abs(table[place] - value) > _PRINTED:
            raise InputError(
                f"{path}, line {number}: this integral has another value on an earlier line, so the orbitals are not "
                "real and restricted, or the Hamiltonian is not Hermitian."
            )
        table[place] = value
    if np.isnan(table[1:, 1:]).all():
        raise InputError(f"{path} holds no integrals.")
    if np.isnan(table[0, 0, 0, 0]):
        warn(
            "assumed",
            f"{path} lacks the line with the core energy, which is taken as 0. It may have been cut short.",
        )
    for axes in ((1, 0, 2, 3), (0, 1, 3, 2), (2, 3, 0, 1)):
        table = np.fmax(table, table.transpose(axes))
    table = np.nan_to_num(table)  # the lines with one orbital hold its energy, which is no part of H
    return table[0, 0, 0, 0], table[1:, 1:, 0, 0], table[1:, 1:, 1:, 1:]
