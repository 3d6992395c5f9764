"""Fermionic operators and reduced density matrices, against matrices in the basis of occupations."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector, random_statevector

import labshadow as ls
from support import ROOT, assert_consistent

FILE, MODES = ROOT / "examples" / "h3_cation.fcidump", 5
#: Row i lists the modes whose parity qubit i holds (Seeley, Richard and Love).
HOLDS = {
    "jordan-wigner": [[0], [1], [2], [3], [4]],
    "parity": [range(i + 1) for i in range(5)],
    "bravyi-kitaev": [[0], [0, 1], [2], [0, 1, 2, 3], [4]],
}


def annihilators(mapping):
    encoded = [
        sum(sum(n >> j & 1 for j in row) % 2 << i for i, row in enumerate(HOLDS[mapping])) for n in range(32)
    ]
    found = np.zeros((MODES, 32, 32))
    for mode, n in itertools.product(range(MODES), range(32)):
        if n >> mode & 1:
            found[mode, encoded[n ^ 1 << mode], encoded[n]] = (-1) ** (n % 2**mode).bit_count()
    return found


class FermionOperator:
    def __init__(self, terms):
        self.terms = terms


class InteractionOperator:
    def __init__(self, constant, one, two):
        self.n_body_tensors, self.n_qubits = {(): constant, (1, 0): one, (1, 1, 0, 0): two}, len(one)


@pytest.mark.parametrize(("mapping", "block"), [*zip(HOLDS, (1, 5, 1), strict=True)])
def test_density_matrices_of_a_complex_correlated_state_give_back_its_energy(mapping, block):
    a, state, rng = annihilators(mapping), random_statevector(32, 1), np.random.default_rng(0)
    pairs = np.einsum("rij,sjk,k->rsi", a, a, state.data)
    exact = [
        np.einsum("pi,qi->pq", (a @ state.data).conj(), a @ state.data),
        np.einsum("qpi,rsi->pqrs", pairs.conj(), pairs),
    ]
    data = ls.run(state, ls.RDMSchedule(MODES, shots=1000, mapping=mapping, block=block), seed=1)
    found = [ls.rdm(data, order, mapping) for order in (1, 2)]
    for ours, theirs in zip(found, exact, strict=True):
        assert_consistent(ours.real, theirs.real, max_stderr=0.02)
        assert_consistent(ours.imag, theirs.imag, max_stderr=0.02)
    one, two = (rng.normal(size=(*[MODES] * rank, 2)) @ [1, 1j] for rank in (2, 4))
    one, two = one + one.conj().T, two + two.conj().T
    hamiltonian = ls.to_qubits(InteractionOperator(0.7, one, two), mapping)
    energy = (0.7 + (one * found[0]).sum() + (two * found[1]).sum()).real
    assert state.expectation_value(hamiltonian) == pytest.approx(
        0.7 + (one * exact[0]).sum() + (two * exact[1]).sum()
    )
    direct = ls.expectation(data, hamiltonian)
    assert (energy.value, energy.stderr) == pytest.approx((direct.value, direct.stderr), rel=0.02)


def test_random_shadows_answer_all_and_shots_along_z_only_the_diagonal():
    state = Statevector([0, 0.6, 0.8j, 0])
    assert_consistent(
        ls.rdm(ls.run(state, ls.HaarSchedule(2, 4000), seed=1), 1).imag, [[0, 0.48], [-0.48, 0]]
    )
    with pytest.warns(ls.LabshadowWarning, match="cannot answer"):
        found = ls.rdm(ls.run(state, ls.BasisSchedule(["ZZ"], 4000), seed=1), 1)
    assert np.isnan(found.value[0, 1]) and found.value.diagonal() == pytest.approx([0.36, 0.64], abs=0.03)


@pytest.mark.parametrize("mapping", HOLDS)
def test_an_fcidump_file_and_an_operator_agree_with_qiskit_nature(mapping):
    from qiskit_nature.second_q import mappers
    from qiskit_nature.second_q.formats import fcidump, fcidump_to_problem

    problem = fcidump_to_problem(fcidump.FCIDump.from_file(FILE))
    operator, mapper = (
        problem.hamiltonian.second_q_op(),
        getattr(mappers, mapping.title().replace("-", "") + "Mapper")(),
    )
    assert ls.to_qubits(operator, mapping).to_matrix() == pytest.approx(mapper.map(operator).to_matrix())
    for spins, theirs in (("blocked", mapper), ("interleaved", mappers.InterleavedQubitMapper(mapper))):
        whole = theirs.map(operator).to_matrix() + problem.nuclear_repulsion_energy * np.eye(64)
        assert ls.to_qubits(FILE, mapping, spins=spins).to_matrix() == pytest.approx(whole)


@pytest.mark.parametrize("mapping", HOLDS)
def test_an_operator_with_any_order_of_factors(mapping):
    terms = {(): 2, ((1, 0), (3, 1), (0, 0)): 0.5j, ((0, 1), (3, 0), (1, 1)): -0.5j}
    a = annihilators(mapping)
    half = 0.5j * a[1] @ a[3].T @ a[0]
    found = ls.to_qubits(FermionOperator(terms), mapping, modes=MODES).to_matrix()
    assert found == pytest.approx(2 * np.eye(32) + half + half.conj().T)


@pytest.mark.parametrize(
    ("given", "options", "text"),
    [
        (FermionOperator({((0, 1), (1, 0)): 1}), {}, "not Hermitian"),
        (FermionOperator({((0, 1), (0, 0)): 1}), {"mapping": "parity"}, "Give modes"),
        (FermionOperator({((3, 1), (3, 0)): 1}), {"modes": 2}, "has 4 modes"),
        (FermionOperator({((0, 1), (0, 0)): np.nan}), {}, "NaN|finite"),
        (FermionOperator({}), {"spins": "blocked"}, "leave out spins"),
        ({"Z0": 1}, {}, "Cannot map"),
        ("&FCI NORB=1 &END\n1.0 1 1 0 0\n0 0 0 0 0", {}, "spins="),
        ("&FCI NORB=1, IUHF=1 /\n1.0 1 1 0 0", {"spins": "blocked"}, "IUHF"),
        (
            "&FCI NORB=2 &END\n1.0 1 2 0 0\n2.0 2 1 0 0",
            {"spins": "blocked"},
            "line 3: this integral has another",
        ),
        ("&FCI NORB=1 &END\n1.0 1 2 0 0", {"spins": "blocked"}, "line 2"),
        ("&FCI NORB=1 &END\n1.0 1 0 1 0", {"spins": "blocked"}, "line 2"),
        ("&FCI NORB=1 &END\n(1.0, 0.5) 1 1 0 0", {"spins": "blocked"}, "real value"),
        ("&FCI NORB=1 &END\n", {"spins": "blocked"}, "no integrals"),
        ("&FCI NORB=900 &END\n", {"spins": "blocked"}, "active space"),
        ("Z0 Z1", {"spins": "blocked"}, "not an FCIDUMP"),
    ],
)
def test_what_is_ambiguous_or_not_hermitian_is_refused(given, options, text, here):
    if isinstance(given, str):
        Path("FCIDUMP").write_text(given)
    with pytest.raises(ls.LabshadowError, match=text):
        ls.to_qubits("FCIDUMP" if isinstance(given, str) else given, **options)


def test_from_the_command_line(command):
    Path("hf.qasm").write_text('OPENQASM 2.0; include "qelib1.inc"; qreg q[6]; x q[0];')  # 110000 in parities
    reading = "--observables", FILE, "--spins", "interleaved", "--mapping", "parity"
    output = command(
        "run", "hf.qasm", *reading, "--precision", 0.005, "--block", 3, "--seed", 1, "--json", "--out", "hf"
    )[1]
    assert json.loads(output)["estimates"][0]["value"] == pytest.approx(
        -1.19388, abs=0.02
    )  # PySCF's Hartree-Fock
    assert not command("run", "hf.qasm", "--schedule", "rdm", *reading[4:], "--shots", 20, "--out", "all")[0]
    records = json.loads(command("estimate", "all", "--rdm", 1, *reading[4:], "--json")[1])["estimates"]
    assert [each["value"] for each in records[:36:7]] == [1, 1, 0, 0, 0, 0]
    assert "--spins" in command("estimate", "hf", *reading[:2])[2]


def test_a_file_that_was_cut_short_is_doubted(here):
    Path("cut").write_text("\n".join((ROOT / "examples" / "h3_cation.fcidump").read_text().splitlines()[:-4]))
    with pytest.warns(ls.LabshadowWarning, match="cut short"):
        ls.to_qubits("cut", spins="blocked")


def test_the_mapping_is_by_default_that_of_the_schedule():
    both_filled = QuantumCircuit(2)
    both_filled.x(0)
    data = ls.run(both_filled, ls.RDMSchedule(2, shots=2000, mapping="parity"), seed=1)
    assert ls.rdm(data, 1).value == pytest.approx(np.eye(2), abs=0.1)
