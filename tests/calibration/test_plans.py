"""The plans that measure effects, crosstalk and preparation errors, and the default plan's tests for them."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit

import labshadow as ls
from apparatus import PAULIS, Apparatus, pulses_to, started_warm
from labshadow.backends import Backend, Terms
from labshadow.calibration import CalibrationPlan
from labshadow.calibration.patterns import row_layout
from labshadow.errors import BackendError, InputError, UnanswerableError
from support import (
    FIXTURES,
    assert_consistent,
    coverage,
    exact_purity,
    exact_value,
    lopsided_circuit,
    random_state,
    reduced,
)

STATE = np.linalg.eigh(random_state(3, seed=5))[1][:, -1]
RHO = 0.9 * np.outer(STATE, STATE.conj()) + 0.1 * random_state(3, seed=6)
CIRCUIT, LABELS = QuantumCircuit(3), ["X0", "Y1 Z2", "Z0 Z1", "X0 Y1 Z2"]
STRETCH = np.array([0.12, -0.08, 0.1])
DESIGNS = {"fixed": ls.AllBasesSchedule(3, 4000), "random": ls.PauliSchedule(3, 10_000, 10)}
FAULTS = {
    "effects": {"stretch": STRETCH},
    "crosstalk": {"crosstalk": 0.06},
    "effects crosstalk": {"stretch": STRETCH, "crosstalk": 0.06},
}


def plan_for(names, shots=2048):
    return CalibrationPlan(shots, **dict.fromkeys(names.split(), True))


def answers(data):
    matrix = ls.density_matrix(data, [0, 2])
    return [
        ls.expectation(data, LABELS),
        ls.expectation(data, "Z0 X1 - Y2", "matched"),
        ls.expectation(data, "X0 + Z1 Z2", "auto"),
        ls.expectation(data, "0I+"),
        ls.purity(data, [0, 1]),
        ls.trace_moment(data, [1, 2], 3),
        ls.fidelity(data, STATE),
        matrix.real,
        matrix.imag,
    ]


TRUTHS = [
    [exact_value(RHO, label) for label in LABELS],
    exact_value(RHO, "Z0 X1") - exact_value(RHO, "Y2"),
    exact_value(RHO, "X0") + exact_value(RHO, "Z1 Z2"),
    (1 + sum(exact_value(RHO, label) for label in ("Z2", "X0", "X0 Z2"))) / 4,
    exact_purity(RHO, [0, 1]),
    np.trace(np.linalg.matrix_power(reduced(RHO, [1, 2]), 3)).real,
    (STATE.conj() @ RHO @ STATE).real,
    reduced(RHO, [0, 2]).real,
    reduced(RHO, [0, 2]).imag,
]


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("names", FAULTS)
def test_each_plan_removes_its_fault(names, design):
    data = ls.run(CIRCUIT, DESIGNS[design], Apparatus(RHO, **FAULTS[names]), plan_for(names, 10_000), seed=1)
    for found, truth in zip(answers(data), TRUTHS, strict=True):
        assert_consistent(found, truth, max_stderr=0.03)
    flips_only = [replace(each, effects=(), crosstalk=None) for each in data.calibrations]
    with ls.caveats.collected():
        bias = ls.expectation(data.recalibrated(flips_only), LABELS) - ls.expectation(data, LABELS)
    assert (np.abs(bias.value) > 4 * bias.stderr).any()


@pytest.mark.parametrize("names", ["effects", "crosstalk"])
def test_error_bars_and_covariances_hold_the_calibrations_error(names):
    lab, scores = Apparatus(RHO, **FAULTS[names]), []
    data = ls.run(CIRCUIT, ls.AllBasesSchedule(3, 200), lab, plan_for(names, 100), seed=2)
    for seed in range(0, 60, 2):
        calibrations = (ls.calibrate(lab, [0, 1, 2], 1000, seed=seed + j, **{names: True}) for j in (0, 1))
        first, second = (
            ls.expectation(data.with_calibration(each), ["Z1", "Y1 Z2"]) for each in calibrations
        )
        change = first - second  # the shots are the same, so only the calibrations' errors are left
        scores.append([each.value / each.stderr for each in (*change, change[0] + change[1])])
    assert np.sqrt(np.mean(np.square(scores))) == pytest.approx(1, abs=0.25)


def test_warm_qubits_stay_in_the_state_also_if_they_decay_while_read():
    circuit, warm = lopsided_circuit(), [0.02, 0.05, 0.01]
    rho, target = started_warm(circuit, warm), np.prod(1 - np.array(warm))
    lab = Apparatus(rho, warm=warm, decay=0.03)
    data = ls.run(circuit, ls.AllBasesSchedule(3, 3000), lab, plan_for("preparation", 20_000), seed=3)
    assert data.calibration.preparation == pytest.approx(warm, abs=0.005)
    assert_consistent(ls.fidelity(data, circuit), target, max_stderr=0.008)
    folded_in = ls.fidelity(ls.run(circuit, ls.AllBasesSchedule(3, 3000), lab, seed=3), circuit)
    assert folded_in.value > target + 5 * folded_in.stderr
    for names in ("preparation effects", "preparation crosstalk", "preparation effects crosstalk"):
        data = ls.run(circuit, ls.AllBasesSchedule(3, 3000), lab, plan_for(names, 10_000), seed=4)
        assert_consistent(ls.fidelity(data, circuit), target, max_stderr=0.012)


def test_the_error_of_a_measured_preparation_error_is_in_the_error_bar():
    lab, data = Apparatus(RHO, warm=0.05), ls.Dataset.from_counts({"ZZZ": {"000": 2000}})
    found = [
        ls.expectation(
            data.with_calibration(ls.calibrate(lab, [0, 1, 2], 1000, preparation=True, seed=seed)), "Z0"
        )
        for seed in range(60)
    ]
    assert np.mean([e.stderr for e in found]) == pytest.approx(np.std([e.value for e in found]), rel=0.25)


def test_a_readout_that_scrambles_its_qubit_tells_no_preparation_error():
    class Scrambling(Apparatus):
        def sample(self, request):
            bits = super().sample(request)
            bits[..., 3:] = np.random.default_rng(request.seed).integers(2, size=bits[..., 3:].shape)
            return bits

    with pytest.raises(ls.LabshadowError, match="stay in place"):
        ls.calibrate(Scrambling(RHO), [0, 1, 2], preparation=True, seed=1)


def test_an_adapters_own_calibration_is_matched_by_wire():
    class Uneven(Backend):
        def sample(self, request):
            chances = np.abs(request.unitaries()[:, None, :, 0, 1]) ** 2
            state, noise = np.random.default_rng(request.seed).random(
                (2, len(chances), request.shots, chances.shape[2])
            )
            return (state < chances) ^ (noise < 0.05 * np.array(request.qubits))

    saved = ls.calibrate(Uneven(), [1, 2, 0, 3], 20_000, seed=1)
    schedule = ls.BasisSchedule(["ZZZ"], 20_000, qubits=[2, 0, 1])
    raw = ls.run(QuantumCircuit(3), schedule, Uneven(), calibrate=False, seed=2)
    for data in (ls.run(QuantumCircuit(3), schedule, Uneven(), saved, seed=2), raw.with_calibration(saved)):
        assert data.calibration.p1_given_0 == pytest.approx([0.1, 0, 0.05], abs=0.01)


def test_effects_for_a_design_that_lacks_bases_are_refused_before_any_shot():
    lab = Apparatus(RHO)
    for schedule in (ls.BasisSchedule(["ZZZ"]), ls.GroupedSchedule("Z0 + X0 + Y0 + Z1 Z2", 3, 20, 10)):
        with pytest.raises(ls.LabshadowError, match="X, Y and Z on each qubit"):
            ls.run(QuantumCircuit(3), schedule, lab, CalibrationPlan(effects=True))
    assert not lab.shots


class Chain(Backend):
    """Basis states on many qubits. The light of a bright site makes a dark partner read bright."""

    def __init__(self, bits, pairs):
        self.bits, self.pairs, self.shots = np.array(bits), pairs, 0

    def sample(self, request):
        rng, ones = np.random.default_rng(request.seed), np.abs(request.unitaries()[:, :, 1, 0]) ** 2
        bits = rng.random((len(ones), request.shots, len(self.bits))) < ones[:, None].round(9)
        bits, up = bits ^ (self.bits * (not request.reference) > 0), np.full(bits.shape, 0.005)
        for first, second in self.pairs:
            up[..., first] += 0.05 * bits[..., second]
            up[..., second] += 0.05 * bits[..., first]
        self.shots += request.reference * len(bits) * request.shots
        return (bits ^ (rng.random(bits.shape) < np.where(bits, 0.02, up))).astype(np.uint8)


@pytest.mark.parametrize("pairs", [[(0, 2)], [(4, 5)], [(q, q + 1) for q in range(5)]])
def test_the_default_plan_blames_the_right_qubits(pairs):
    lab = Chain([0] * 6, pairs)
    with pytest.warns(ls.LabshadowWarning, match="crosstalk=True"):
        data = ls.run(QuantumCircuit(6), ls.BasisSchedule(["Z" * 6], 5000), lab, seed=1)
    assert list(data.calibration.correlated_pairs) == pairs
    assert lab.shots <= 2 * 4 * 5000


def test_crosstalk_along_a_hundred_qubits_is_removed():
    bits, pairs = np.random.default_rng(1).integers(2, size=100), [(q, q + 1) for q in range(99)]
    schedule, plan = ls.BasisSchedule(["Z" * 100], 20_000), CalibrationPlan(crosstalk=True)
    data = ls.run(QuantumCircuit(100), schedule, Chain(bits, pairs), plan, seed=1)
    found, truth = ls.expectation(data, [f"Z{a} Z{b}" for a, b in pairs]), (-1.0) ** np.diff(bits)
    assert_consistent(found, truth, max_stderr=0.02)
    assert 0.88 <= coverage([found], truth).mean() <= 1
    assert abs(np.mean(found.value * truth) - 1) < 0.005


def test_faulty_pulses_are_stored_and_warn_where_they_matter(tmp_path):
    with pytest.warns(ls.LabshadowWarning, match=r"faulty on qubits \[1\]"):
        ls.run(
            CIRCUIT, ls.AllBasesSchedule(3, 100), Apparatus(RHO, stretch=[0, 0.12, 0]), out=tmp_path, seed=1
        )
    with pytest.warns(ls.LabshadowWarning, match="effects=True"):
        assert ls.purity(tmp_path, [0, 1]).codes == ls.expectation(tmp_path, "X1").codes == ("faulty-pulses",)
    assert not ls.expectation(tmp_path, "X0 Y2").codes


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(1, 5000), st.integers(1, 300), st.integers(1, 20_000), st.booleans())
def test_the_default_plan_takes_at_most_twice_the_shots_of_readout_alone(shots, width, each, free):
    plan = CalibrationPlan(shots)
    plain, layout = (
        len(plan.patterns(width, each)) * each,
        row_layout(plan, width, each, range(each, 0, -1) if free else [each], 1024),
    )
    assert (
        plain
        <= layout.rows * layout.shots_each
        <= (layout.rows + 2 * layout.pulse_rows) * layout.shots_each
        <= 2 * plain
    )
    assert not free or shots < 2048 or layout.period >= 2 * width


class Released(Apparatus):
    """It was written when every reference circuit was empty."""

    def sample(self, request):
        return super().sample(replace(request, circuit=CIRCUIT) if request.reference else request)


@pytest.mark.parametrize("names", ["effects", "preparation"])
def test_an_adapter_that_ignores_reference_circuits_is_refused_before_the_state_is_measured(names):
    lab = Released(RHO)
    with pytest.raises(BackendError, match=r"request\.circuit"):
        ls.run(CIRCUIT, ls.AllBasesSchedule(3, 3000), lab, plan_for(names, 500), seed=1)
    assert lab.shots < 27 * 3000
    assert_consistent(ls.expectation(ls.run(CIRCUIT, DESIGNS["fixed"], lab, seed=1), "X0"), TRUTHS[0][0])


class Interrupted(Apparatus):
    executions_per_chunk = 20_000

    def sample(self, request):
        if self.shots > self.patience:
            raise KeyboardInterrupt
        return super().sample(request)


def test_such_a_run_is_priced_interleaved_and_resumed(tmp_path):
    lab, plan = Interrupted(RHO, stretch=STRETCH, loss=0.02), plan_for("effects preparation", 1000)
    lab.terms, lab.patience, schedule = Terms(price_per_shot=1), 70_000, ls.AllBasesSchedule(3, 2000)
    with pytest.raises(KeyboardInterrupt), ls.caveats.silenced("job"):
        ls.run(CIRCUIT, schedule, lab, plan, tmp_path / "run", seed=1)
    lab.patience = np.inf
    with ls.caveats.silenced("job"):
        resumed, lab.shots = ls.resume(tmp_path / "run", backend=lab), 0
    whole = ls.run(CIRCUIT, schedule, lab, plan, seed=1)
    assert lab.shots == ls.plan(CIRCUIT, schedule, lab, plan).cost
    assert np.array_equal(resumed.shot_bits, whole.shot_bits) and np.array_equal(resumed.lost, whole.lost)
    assert [len(np.unique(part.settings.bases, axis=0)) for part in whole.parts()] == [27] * 3
    assert_consistent(ls.expectation(tmp_path / "run", LABELS), TRUTHS[0], max_stderr=0.04)
    assert ls.expectation(resumed, LABELS).value == pytest.approx(ls.expectation(whole, LABELS).value)


@pytest.mark.parametrize("backend", ["statevector", "fake_manila"])
def test_all_plans_run_on_simulators(backend):
    circuit = QuantumCircuit(2)
    circuit.ry(0.9, 0)
    circuit.rx(0.5, 1)
    data = ls.run(
        circuit, ls.AllBasesSchedule(2, 2000), backend, plan_for("effects crosstalk preparation"), seed=1
    )
    assert_consistent(ls.expectation(data, ["X0", "Y1"]), [np.sin(0.9), -np.sin(0.5)], max_stderr=0.04)


class Skewed(Apparatus):
    def sample(self, request):
        turn = np.diag([1, np.exp(0.15j)])
        along_x = (request.settings.bases == 0)[..., None, None]
        unitaries = np.where(along_x, request.unitaries() @ turn, request.unitaries())
        return super().sample(
            replace(
                request,
                settings=ls.Dataset.from_unitaries(
                    unitaries, np.zeros(unitaries.shape[:2]), "fixed"
                ).settings,
            )
        )


def test_axes_that_are_not_at_right_angles_are_pointed_out():
    with ls.caveats.silenced("not-random"):
        data = ls.run(CIRCUIT, DESIGNS["fixed"], Skewed(RHO), plan_for("effects", 5000), seed=1)
    with pytest.warns(ls.LabshadowWarning, match=r"right angles on qubits \[0\]"):
        assert_consistent(ls.expectation(data, "X0"), TRUTHS[0][0], max_stderr=0.02)


def true_effects(stretch):
    bras = pulses_to(np.eye(3)[None], np.asarray(stretch)[:, None])
    return np.einsum("ot,qcti,qctj->qcoij", [[0.99, 0.03], [0.01, 0.97]], bras.conj(), bras)


def test_a_lab_gives_its_own_effects(tmp_path):
    data = ls.run(CIRCUIT, DESIGNS["fixed"], Apparatus(RHO, stretch=STRETCH), False, seed=1)
    data.with_effects(true_effects(STRETCH)).save(tmp_path / "run")
    for found, truth in zip(answers(ls.load(tmp_path / "run")), TRUTHS, strict=True):
        assert_consistent(found, truth, max_stderr=0.02)
    along_z = data.select([26]).with_effects(true_effects(STRETCH))
    assert_consistent(ls.expectation(along_z, "Z0 Z1"), TRUTHS[0][2], max_stderr=0.02)
    with pytest.raises(UnanswerableError, match="tilted axis mixes"):
        ls.expectation(data.select([0]).with_effects(true_effects(STRETCH)), "X0")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda e: e * 0.9, "do not sum"),
        (lambda e: e + np.array([0.2 * PAULIS[0], -0.2 * PAULIS[0]]), "not positive"),
        (lambda e: e + np.array([0.01j * PAULIS[0], -0.01j * PAULIS[0]]), "not Hermitian"),
        (lambda e: e * np.nan, "finite"),
        (lambda e: e[:, :2], "shape"),
        (lambda e: e[:2], "covers 2 qubits"),
    ],
)
def test_impossible_effects_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        ls.Dataset.from_counts({"ZZZ": {"000": 5}}).with_effects(change(true_effects(STRETCH)))


def test_what_a_plan_cannot_correct_is_refused():
    lab = Apparatus(RHO)
    with pytest.raises(InputError, match="bases X, Y and Z"):
        ls.run(CIRCUIT, ls.HaarSchedule(3), lab, plan_for("effects"))
    with pytest.raises(InputError, match="on its own"):
        ls.run(CIRCUIT, ls.CliffordSchedule(3), lab, plan_for("crosstalk"))
    with pytest.raises(InputError, match="to a precision"):
        ls.run_to_precision(CIRCUIT, "Z0", 0.1, lab, calibrate=plan_for("effects"))
    assert not lab.shots
    data = ls.run(CIRCUIT, ls.PauliSchedule(3, 500), lab, plan_for("crosstalk"), seed=1)
    for estimator in (ls.posterior, ls.fit_mps, lambda d: ls.expectation(d, "Z0", "local_duals")):
        with pytest.raises(UnanswerableError, match="crosstalk"):
            estimator(data) if estimator is not ls.posterior else estimator(data, ls.priors.HilbertSchmidt())
    with pytest.raises(InputError, match="twirl=True"):
        ls.Dataset.from_counts({"ZZZ": {"000": 5}}).with_calibration(data.calibration)
    one_twirl = ls.run(CIRCUIT, ls.BasisSchedule(["ZZZ"], 5000, twirl=True), lab, False, seed=1)
    with pytest.warns(ls.LabshadowWarning, match="too few readout twirls"):
        ls.expectation(one_twirl.with_calibration(data.calibration), "Z0")


def test_stored_detectors_open():
    data = ls.load(FIXTURES / "detector_v5")
    assert data.calibration.effects and data.calibration.crosstalk and data.calibration.preparation_stderr
    assert 0.01 < data.lost.mean() < 0.03
    assert_consistent(ls.expectation(data, LABELS), TRUTHS[0], max_stderr=0.15)
    analog = ls.load(FIXTURES / "signals_v5.npz")
    assert analog.signals.dtype == complex
    assert_consistent(ls.expectation(analog, ["Z0", "Z1"]), [1, -1], max_stderr=0.1)
