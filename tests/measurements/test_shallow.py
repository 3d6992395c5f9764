"""The shallow ensemble: its gates, its weights, its estimates and its calibration."""

import itertools
import json
import re
from pathlib import Path

import numpy as np
import pytest
import stim
from qiskit import QuantumCircuit
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Clifford, DensityMatrix, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error

import labshadow as ls
from expected_warnings import may_warn
from labshadow.backends import StatevectorBackend
from labshadow.calibration import ReadoutCalibration
from labshadow.measurements.ensembles import brickwork
from labshadow.measurements.ensembles.clifford import as_tableau
from labshadow.measurements.ensembles.clifford_synthesis import tableau_of
from labshadow.measurements.ensembles.shallow import ShallowSettings
from labshadow.measurements.norms import variance_bounds
from support import (
    FIXTURES,
    ROOT,
    assert_consistent,
    bits_of,
    born,
    coverage,
    draw_outcomes,
    exact_purity,
    exact_value,
    lopsided_circuit,
    lopsided_clifford,
    random_state,
)

LABELS = ["Z0", "Y1", "Y0 X1", "Z1 Y2", "X0 Z2", "Z0 Z1 X2"]


def test_the_gates_are_the_whole_two_qubit_clifford_group():
    ours = {
        str(tableau_of(brickwork.pair_gates(number), [0, 1])) for number in range(brickwork.PAIR_CLIFFORDS)
    }
    assert ours == set(map(str, stim.Tableau.iter_all(2)))


@pytest.mark.parametrize(("n", "depth"), [(1, 2), (2, 0), (5, 3), (66, 2)])
def test_circuits_are_the_stored_cliffords(n, depth):
    settings, order = ls.ShallowSchedule(n, 3, depth=depth).draw(1), list(range(n))[::-1]
    for row in range(3):
        circuit = settings.circuit(row, order, on_line=True)
        assert as_tableau(Clifford(QuantumCircuit(n).compose(circuit, order))) == settings.tableau(row)
        pairs = [[circuit.find_bit(q).index for q in op.qubits] for op in circuit.data if len(op.qubits) == 2]
        assert all(abs(a - b) == 1 for a, b in pairs)


def test_weights_are_the_published_ones():
    support = np.isin(np.arange(14), range(2, 10))[None]
    found = [ls.ShallowSchedule(14, 1, depth=depth).draw(1).inverse_weights(support)[0] for depth in range(5)]
    assert np.round(found).tolist() == [6561, 625, 717, 1026, 1433]


@pytest.mark.parametrize(("n", "depth"), [(3, 1), (4, 4), (5, 3), (6, 8)])
def test_weights_follow_from_the_markov_chain_of_supports(n, depth):
    supports = bits_of(np.arange(2**n), n)
    chance = 3.0 ** -supports.sum(1).astype(int)
    for low in reversed(brickwork.pairs_of(n, depth)):
        rest = np.arange(2**n) & ~(3 << low)
        spread = (chance[rest | 1 << low] + chance[rest | 2 << low] + 3 * chance[rest | 3 << low]) / 5
        chance = np.where(rest == np.arange(2**n), chance, spread)
    assert brickwork.hit_rates(supports, depth) == pytest.approx(chance, rel=1e-12)


@may_warn("A few settings dominate", "No setting measured", "Too few hits")
def test_estimates_are_exactly_unbiased_over_the_whole_ensemble():
    """On three qubits at depth 1: every gate on the pair, and every basis on the third qubit."""
    rho, gates = random_state(3, seed=1), np.arange(brickwork.PAIR_CLIFFORDS, dtype=np.uint16)
    bases = {
        str(s.tableau(0).inverse().to_stabilizers(canonicalize=True)).replace("-", "+"): int(g)
        for g in gates[::37]
        for s in [ShallowSettings.of(np.zeros((1, 2), np.uint8), np.uint16([[g]]), 1)]
    }
    assert len(bases) == 15
    rows = list(itertools.product(bases.values(), (0, 4, 16)))  # the third qubit is measured in Z, X and Y
    settings = ShallowSettings.of(
        np.uint8([[0, 0, third] for _, third in rows]), np.uint16([[g] for g, _ in rows]), 1
    )
    total, target = 0, Statevector(lopsided_circuit())
    for row in range(len(rows)):
        chances = born(rho, settings.tableau(row).to_unitary_matrix(endian="little").astype(complex))
        for outcome, chance in enumerate(chances):
            data = ls.Dataset.from_settings(settings.select(slice(row, row + 1)), bits_of([outcome], 3))
            values = [*ls.expectation(data, LABELS).value, ls.fidelity(data, target).value]
            total = total + chance * np.array(values) / len(rows)
    truth = [*(exact_value(rho, label) for label in LABELS), np.vdot(target.data, rho @ target.data).real]
    assert total == pytest.approx(truth, abs=1e-6)


def ring():
    return GenericBackendV2(6, coupling_map=[[q, (q + 1) % 6] for q in range(6)], noise_info=False, seed=1)


@pytest.mark.parametrize(
    ("backend", "options"),
    [
        ("stim", {}),
        ("statevector", {}),
        ("aer", {}),
        (BasicSimulator(), {}),
        (ring(), {"layout": [0, 3, 1, 4]}),
    ],
    ids=["stim", "statevector", "aer", "basic", "routed"],
)
def test_every_backend_follows_borns_rule(backend, options):
    circuit = (lopsided_clifford if backend == "stim" else lopsided_circuit)(4)
    schedule = ls.ShallowSchedule(4, 6, 1500, depth=2, qubits=[2, 0, 3, 1], twirl=True)
    data = ls.run(circuit, schedule, backend, False, seed=1, **options)
    rho = DensityMatrix(QuantumCircuit(4).compose(circuit, [1, 3, 0, 2])).data
    for row, shots in enumerate(data.bits):
        expected = 1500 * born(
            rho, data.settings.tableau(row).to_unitary_matrix(endian="little").astype(complex)
        )
        assert np.all(
            np.abs(np.bincount(shots @ 2 ** np.arange(4), minlength=16) - expected) < 5 * expected**0.5 + 0.5
        )


@pytest.mark.slow
def test_expectations_and_purities_cover():
    circuit = lopsided_circuit(5)
    rho, found = DensityMatrix(circuit).data, []
    whole = ls.run(circuit, ls.ShallowSchedule(5, 600_000, 2, depth=2), seed=1)
    for start in range(0, 600_000, 2000):
        data = whole.select(slice(start, start + 2000))
        found.append([*ls.expectation(data, ["Y1", "Z1 Y2"]), ls.purity(data, [1, 2])])
    truths = exact_value(rho, "Y1"), exact_value(rho, "Z1 Y2"), exact_purity(rho, [1, 2])
    for estimates, truth in zip(zip(*found, strict=True), truths, strict=True):
        values = np.array([each.value for each in estimates])
        assert (
            0.92 <= coverage(estimates, truth) <= 0.98
            and abs(values.mean() - truth) < 3.5 * values.std() / 300**0.5
        )


def test_an_aligned_weight_eight_pauli_has_a_tenth_of_the_variance():
    label, found = " ".join(f"X{q}" for q in range(8)), {}
    for schedule in (ls.ShallowSchedule(8, 200_000), ls.PauliSchedule(8, 1_000_000)):
        estimate = ls.expectation(ls.run(stim.Circuit("I 7"), schedule, seed=1), label)
        found[schedule.name] = estimate.stderr**2 * schedule.settings
    assert found == pytest.approx({"shallow": 625, "pauli": 6561}, rel=0.25)


class NoisyGates(StatevectorBackend):
    """Runs the circuits that it is handed in Stim, with unequal, biased noise after every CZ and on the readout."""

    def __init__(self):
        super().__init__()
        self.noisy = self.noisy_gates = True

    def prepare(self, request, compiled=None):
        pass

    def sample(self, request):
        n, rng, rows = len(request.qubits), np.random.default_rng(request.seed), []
        start = "" if request.reference else str(request.circuit)
        for row in range(len(request.settings)):
            if request.settings.cliffords is None:
                lines = [
                    f"H {q}" for q in np.flatnonzero(request.settings.bases[row] < 2)
                ]  # from |0>, Y is as X
                lines += [f"X {q}" for q in np.flatnonzero(request.settings.flips[row])]
            else:
                lines = [
                    f"{name.upper().replace('SDG', 'S_DAG')} {q}"
                    for name, q in self.gates(request.settings, row)
                ]
            noisy = (
                re.sub(r"CZ (\d+) (\d+)", r"\g<0>\nDEPOLARIZE2(0.02) \1 \2\nX_ERROR(0.01) \1", each)
                for each in lines
            )
            circuit = stim.Circuit(
                "\n".join([start, *noisy, *(f"M({0.01 + 0.01 * (q % 3)}) {q}" for q in range(n))])
            )
            rows.append(circuit.compile_sampler(seed=int(rng.integers(2**62))).sample(request.shots))
        return np.array(rows)

    @staticmethod
    def gates(settings, row):
        yield from ((name, q) for q, k in enumerate(settings.singles[row]) for name in brickwork.TWIRLS[k])
        for low, number in zip(
            brickwork.pairs_of(settings.num_qubits, settings.depth), settings.gates[row], strict=True
        ):
            yield from (
                (name, " ".join(str(low + w) for w in on)) for name, on in brickwork.pair_gates(int(number))
            )


@pytest.mark.parametrize("depth", [1, 2, 3])
@pytest.mark.slow
def test_gate_noise_is_calibrated_away(depth):
    ghz = stim.Circuit("H 0\nCX 0 1 1 2 2 3 3 4\nS 4")
    labels = ["Z0 Z1", "Z1 Z2", "Z0 Z4", "Z0 Z1 Z2 Z3", "X0 X1 X2 X3 Y4"]
    data = ls.run(ghz, ls.ShallowSchedule(5, 2500, 60, depth=depth), NoisyGates(), seed=1)
    raw, calibrated = (ls.expectation(each, labels, "matched") for each in (data.raw(), data))
    assert np.all(raw.value < 1 - 5 * raw.stderr)
    assert_consistent(calibrated, 1, sigmas=3.5, max_stderr=0.04)
    assert_consistent(ls.purity(data, [1, 2]), 0.5, max_stderr=0.08)


def test_gate_noise_on_aer_is_calibrated_away():
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(0.15, 2), "cz")
    noise.add_readout_error(ReadoutError([[0.98, 0.02], [0.1, 0.9]]), [1])
    circuit = QuantumCircuit(3)
    circuit.x(1)
    data = ls.run(circuit, ls.ShallowSchedule(3, 250, 200), AerSimulator(noise_model=noise), seed=1)
    assert ls.expectation(data.raw(), "Z1", "matched").value > -0.8
    assert_consistent(ls.expectation(data, ["Z0", "Z1", "Z0 Z1 Z2"], "matched"), [1, -1, -1], max_stderr=0.05)


def test_a_damping_serves_only_its_own_ensemble(here):
    empty = stim.Circuit("X_ERROR(0.05) 0 1 2")
    one, two, full = (
        ls.run(empty, schedule, seed=1)
        for schedule in (
            ls.ShallowSchedule(3, 300),
            ls.ShallowSchedule(3, 300, depth=2),
            ls.CliffordSchedule(3, 300),
        )
    )
    ls.calibrate_damping(one).save("one.json")
    saved = ReadoutCalibration.load("one.json")
    assert_consistent(ls.expectation(one.with_calibration(saved), "Z0 Z2", "matched"), 1, max_stderr=0.3)
    for other in (two, full):
        with pytest.raises(ls.InputError, match="damping is of depth-1 shallow"):
            ls.expectation(other.with_calibration(saved), "Z0")
    with pytest.raises(ls.InputError, match="different distributions"):
        one + two


@may_warn("shots-.* is missing")
def test_a_run_is_stored_resumed_and_exported(here, monkeypatch):
    monkeypatch.setattr(StatevectorBackend, "executions_per_chunk", 200)
    whole = ls.run(lopsided_circuit(), ls.ShallowSchedule(3, 300, 2, depth=2, twirl=True), out="run", seed=1)
    Path("run/shots-00001.npz").unlink()
    whole.export("run.npz")
    for again in (ls.resume("run"), ls.load("run.npz")):
        assert np.array_equal(again.settings.tableaux, whole.settings.tableaux) and np.array_equal(
            again.bits, whole.bits
        )
    manifest = json.loads(Path("run/manifest.json").read_text())
    for change, message in (({"depth": 1}, "damaged"), ({"kind": "future"}, "does not know")):
        Path("run/manifest.json").write_text(
            json.dumps(manifest | {"ensemble": manifest["ensemble"] | change})
        )
        with pytest.raises(ls.LabshadowError, match=message):
            ls.load("run")


def test_a_stored_run_keeps_the_meaning_of_its_gate_numbers():
    found = ls.density_matrix(FIXTURES / "shallow_v1")
    assert found.value == pytest.approx(DensityMatrix(lopsided_circuit()).data, abs=0.08)


def test_shots_are_planned_from_the_hit_rates():
    bounds = variance_bounds(ls.ShallowSchedule(4), ["X0 Y1", "X1 Y2", "X0 + 2 Z3"])
    assert bounds == pytest.approx([5, 25, 45])


def test_what_the_ensemble_cannot_do_is_refused(here):
    rng, schedule = np.random.default_rng(1), ls.ShallowSchedule(2, 50, 3)
    data = ls.Dataset.from_settings(
        schedule.draw(1), bits_of(draw_outcomes(np.full((50, 4), 0.25), 3, rng), 2)
    )
    for question, message in (
        (lambda: ls.purity(data, method="hamming"), "needs local measurements"),
        (lambda: ls.expectation(data, "Z0", "local_duals"), "measured on its own"),
        (lambda: data.export("shots.csv"), "Export to npz"),
        (lambda: ls.export_schedule(schedule, "angles"), "entangle qubits"),
        (lambda: ls.ShallowSchedule(4, depth=9), "MAX_BRICKWORK_DEPTH"),
        (lambda: ls.ShallowSchedule(4, depth=-1), "at least 0"),
    ):
        with pytest.raises(ls.LabshadowError, match=message):
            question()


def test_nothing_but_its_registration_names_the_ensemble():
    files = [
        file for folder in ("labshadow", "backends", "calibration") for file in (ROOT / folder).rglob("*.py")
    ]
    naming = {
        file.name
        for file in files
        if re.search(r"Shallow|ensembles\.shallow|brickwork", file.read_text("utf-8"))
    }
    assert naming <= {"shallow.py", "brickwork.py", "registry.py", "schedules.py"}
