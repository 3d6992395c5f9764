"""Shots as an apparatus gives them: analog signals, lost qubits, and post-selection."""

import json

import numpy as np
import pytest
from qiskit import QuantumCircuit
from scipy.special import ndtri

import labshadow as ls
from apparatus import Apparatus
from labshadow.calibration import CalibrationPlan, ReadoutCalibration
from labshadow.errors import InputError, UnanswerableError
from support import (
    REFERENCE_DATA,
    assert_consistent,
    coverage,
    exact_purity,
    exact_value,
    pauli_table,
    random_state,
    reduced,
    sample_paulis,
)

RHO, LABELS = random_state(3, seed=3), ["X0", "Y1 Z2", "Z0 Z1", "X0 Y1 Z2"]
TABLE, TRUTH = pauli_table(RHO), [exact_value(RHO, label) for label in LABELS]


def gaussian(overlap):
    return lambda bits, rng: (2.0 * bits - 1) * -ndtri(overlap) + rng.normal(size=bits.shape)


def photons(bits, rng):
    return rng.poisson(1 + 5 * bits.astype(int))


def skewed_iq(bits, rng):
    """No logistic curve fits these: heavy tails, unequal widths, and decay at any time of the readout."""
    level = bits * np.where(rng.random(bits.shape) < 0.15, rng.random(bits.shape), 1)
    noise = rng.standard_t(8, bits.shape) + 1j * rng.normal(size=bits.shape)
    return 1e-6 * np.exp(1j * np.arange(bits.shape[-1])) * (7 + level * (2 + 1j) + noise * (0.6 + 0.4 * bits))


def detector_for(signal, shots, rng, n=3):
    prepared = rng.integers(2, size=(shots, n))
    return ReadoutCalibration.from_signals(prepared, signal(prepared, rng))


def as_signals(data, signal, detector, rng):
    return ls.Dataset.from_paulis(
        data.settings.bases, signal(data.bits, rng), data.design, calibration=detector
    )


@pytest.mark.parametrize(
    ("signal", "factor"),
    [(gaussian(0.02), 1.064), (gaussian(0.05), 1.175), (gaussian(0.1), 1.411), (photons, 1.27)],
)
def test_analog_variances_are_those_of_the_best_score(signal, factor):
    rng = np.random.default_rng(1)
    detector, bits = detector_for(signal, 100_000, rng, 1), rng.integers(2, size=(1, 100_000, 1))
    data = ls.Dataset.from_paulis(["Z"], signal(bits, rng), "fixed", calibration=detector)
    found = ls.expectation(data, "Z0")
    shots_part = found.stderr**2 - found.error_sources.origins[0].model.named_variance()
    assert shots_part * 100_000 == pytest.approx(factor, rel=0.02)


@pytest.mark.parametrize("design", ["random", "fixed"])
def test_a_wrong_model_of_the_clouds_gives_no_bias(design):
    rng = np.random.default_rng(2)
    with ls.caveats.silenced("stray-signals"):
        detector = detector_for(skewed_iq, 100_000, rng)
        data = as_signals(sample_paulis(TABLE, 2700, 40, rng, design), skewed_iq, detector, rng)
        assert_consistent(ls.expectation(data, LABELS), TRUTH, max_stderr=0.04)
        assert_consistent(ls.purity(data, [0, 1]), exact_purity(RHO, [0, 1]), max_stderr=0.015)
        assert_consistent(ls.density_matrix(data, [1, 2]).imag, reduced(RHO, [1, 2]).imag, max_stderr=0.01)
        assert_consistent(ls.trace_moment(data, None, 3), np.trace(RHO @ RHO @ RHO).real, max_stderr=0.03)
        assert_consistent(
            ls.expectation(data, "X0 + Z0 Z1", "local_duals"), TRUTH[0] + TRUTH[2], max_stderr=0.03
        )


def test_the_error_of_a_detector_is_in_the_error_bar():
    rng, found = np.random.default_rng(3), []
    signals = photons(np.zeros((1, 10_000, 1), int), rng)
    for _ in range(100):
        data = ls.Dataset.from_paulis(["Z"], signals, "fixed", calibration=detector_for(photons, 600, rng, 1))
        found.append(ls.expectation(data, "Z0"))
    assert 0.88 <= coverage(found, 1) <= 0.99


def test_signals_are_stored_and_can_be_read_again(tmp_path):
    rng = np.random.default_rng(4)
    poor = detector_for(lambda bits, rng: gaussian(0.05)(bits, rng) + 0.8, 5000, rng)
    data = as_signals(sample_paulis(TABLE, 27, 2000, rng, "fixed"), gaussian(0.05), poor, rng)
    data.save(tmp_path / "run")
    again = ls.load(tmp_path / "run").with_calibration(detector_for(gaussian(0.05), 50_000, rng))
    assert np.array_equal(again.signals, data.signals) and (again.shot_bits != data.shot_bits).any()
    assert_consistent(ls.expectation(again, LABELS), TRUTH, max_stderr=0.04)


class Camera(Apparatus):
    analog = True

    def sample(self, request):
        return photons(super().sample(request), np.random.default_rng(request.seed + 1))


def test_an_adapter_may_return_signals(tmp_path):
    schedule = ls.AllBasesSchedule(3, 3000, twirl=True)
    ls.run(QuantumCircuit(3), schedule, Camera(RHO), CalibrationPlan(10_000), tmp_path, seed=1)
    assert_consistent(ls.expectation(tmp_path, LABELS), TRUTH, max_stderr=0.04)
    assert ls.load(tmp_path).signals.max() > 10
    with pytest.raises(InputError, match="need a detector"):
        ls.run(QuantumCircuit(3), schedule, Camera(RHO), False)


def test_bad_signals_are_refused():
    rng = np.random.default_rng(5)
    detector, prepared = detector_for(gaussian(0.05), 500, rng, 1), np.arange(500)[:, None] % 2
    for build, message in [
        (lambda: ls.Dataset.from_paulis(["Z"], [[0.3]]), "from_signals"),
        (lambda: ls.Dataset.from_paulis(["Z"], [[np.nan]], calibration=detector), "masked_invalid"),
        (lambda: ls.Dataset.from_paulis(["Z"], [[1j]], calibration=detector), "are complex"),
        (lambda: ReadoutCalibration.from_signals(prepared, rng.normal(size=(500, 1))), "told apart"),
        (lambda: ReadoutCalibration.from_signals(prepared, np.ones((500, 1))), "told apart"),
        (
            lambda: ReadoutCalibration.from_signals(0 * prepared, rng.normal(size=(500, 1))),
            "0 shots of one state",
        ),
    ]:
        with pytest.raises(InputError, match=message):
            build()


@pytest.mark.skipif(not REFERENCE_DATA.exists(), reason="needs the reference data")
def test_the_delft_transmon():
    prepared, volts = np.loadtxt(
        REFERENCE_DATA / "delft_single_shots/shots.csv", delimiter=",", skiprows=1
    ).T[..., None]
    half = len(volts) // 2
    with pytest.warns(ls.LabshadowWarning, match=r"neither cloud: 0\.[3-7]%"):
        detector = ReadoutCalibration.from_signals(prepared[:half], volts[:half])
    for state in (0, 1):
        signals = volts[half:][prepared[half:, 0] == state][None]
        with ls.caveats.silenced("stray-signals"):
            found = ls.expectation(
                ls.Dataset.from_paulis(["Z"], signals, "fixed", calibration=detector), "Z0"
            )
        assert_consistent(found, 1 - 2 * state, sigmas=2, max_stderr=0.03)


@pytest.mark.skipif(not REFERENCE_DATA.exists(), reason="needs the reference data")
def test_the_aquila_atoms():
    shots = json.loads((REFERENCE_DATA / "aquila_atoms/shots.json").read_text())["shot_outputs"]
    loaded, ground = (np.array([shot[name] for shot in shots]) for name in ("pre_sequence", "post_sequence"))
    data = ls.Dataset.from_paulis(["Z" * 36], np.where(loaded, 1 - ground, 2)[None], "fixed", lost=2)
    assert ls.expectation(data, "Z34").value == pytest.approx(0.9796, abs=5e-5)
    assert (data.intact().num_shots, data.intact().kept.value) == (88, 0.88)


def with_loss(data, rates, rng):
    lost = rng.random(data.bits.shape) < rates
    return ls.Dataset.from_paulis(data.settings.bases, np.ma.array(data.bits * ~lost, mask=lost), data.design)


@pytest.mark.parametrize("design", ["random", "fixed"])
def test_an_estimate_uses_the_shots_in_which_its_own_qubits_are_intact(design):
    rng = np.random.default_rng(6)
    data = with_loss(sample_paulis(TABLE, 2700, 8, rng, design), [0.1, 0.3, 0.2], rng)
    methods = ["shadow", "matched", "median_of_means"] + ["local_duals"] * (design == "random")
    for method in methods:
        found = ls.expectation(data, LABELS, method)
        assert_consistent(found, TRUTH, max_stderr=0.08)
        assert found[2].value == pytest.approx(ls.expectation(data.intact([0, 1]), "Z0 Z1", method).value)
    assert_consistent(ls.expectation(data, "X0 + Y1 Z2", "auto"), TRUTH[0] + TRUTH[1], max_stderr=0.04)
    assert ls.purity(data, [0]).value == pytest.approx(ls.purity(data.intact([0]), [0]).value)
    assert_consistent(
        ls.purity(data, [[0], [1, 2]]), [exact_purity(RHO, q) for q in ([0], [1, 2])], max_stderr=0.02
    )
    assert_consistent(ls.density_matrix(data, [[0], [2]]).real, [reduced(RHO, [q]).real for q in (0, 2)])
    assert_consistent(ls.expectation(data, "II1"), (1 - exact_value(RHO, "Z0")) / 2, max_stderr=0.01)
    assert_consistent(ls.trace_moment(data, [1], 3), np.trace(np.linalg.matrix_power(reduced(RHO, [1]), 3)))
    with ls.caveats.silenced("prior-dominates"):
        mean = ls.posterior(data, ls.priors.HilbertSchmidt(), seed=1).expectation("Z0 Z1")
    assert_consistent(mean, TRUTH[2], max_stderr=0.03)


def test_a_mask_is_never_dropped(tmp_path):
    rng = np.random.default_rng(7)
    whole = sample_paulis(TABLE, 500, 4, rng)
    data = with_loss(sample_paulis(TABLE, 500, 4, rng), 0.2, rng)
    data.save(tmp_path / "run")
    data.export(tmp_path / "shots.npz")
    for source in (tmp_path / "run", tmp_path / "shots.npz", (whole + data).select(slice(500, None))):
        assert ls.expectation(source, "Z0").value == pytest.approx(ls.expectation(data, "Z0").value)
    for name in ("shots.csv", "shots.txt"):
        with pytest.raises(InputError, match="lost qubits"):
            data.export(tmp_path / name)
    gone = ls.Dataset.from_paulis(["ZZ"], [[[0, 2]] * 50], "fixed", lost=2)
    assert ls.expectation(gone, "Z0").value == 1
    for question in (lambda: ls.expectation(gone, "Z1"), lambda: ls.fidelity(gone, [1, 0, 0, 0])):
        with pytest.raises(UnanswerableError):
            question()


def test_loss_that_depends_on_the_basis_is_pointed_out():
    rng = np.random.default_rng(8)
    data = sample_paulis(TABLE, 5000, 2, rng)
    data = with_loss(data, np.where(data.settings.bases == 0, [0.05, 0.15, 0.05], 0.05)[:, None], rng)
    with pytest.warns(ls.LabshadowWarning, match=r"bases of qubits \[1\]"):
        assert ls.purity(data, [0, 1]).codes == ls.expectation(data, "X1").codes == ("uneven-loss",)
    assert not ls.expectation(data, "X0 X2").codes


def test_loss_on_a_neighbours_basis_and_masks_on_two_bases_give_no_bias():
    rng = np.random.default_rng(12)
    bell = np.outer(*[np.array([1, 0, 0, 1]) / 2**0.5] * 2)
    data = sample_paulis(pauli_table(bell), 20_000, 1, rng)
    bases = data.settings.bases
    kept = data.postselect(rng.random(20_000) < np.where(bases[:, 0] == bases[:, 1], 0.9, 0.5))
    assert_consistent(ls.fidelity(kept, [2**-0.5, 0, 0, 2**-0.5]), 1, max_stderr=0.02)
    lossy = with_loss(data, np.where(bases[:, [1, 0]] == 2, 0, [0, 0.4])[:, None], rng)
    with pytest.warns(ls.LabshadowWarning, match=r"bases of qubits \[0\]"):
        assert_consistent(ls.expectation(lossy, "Z0 Z1"), 1, max_stderr=0.01)


def test_a_loss_too_slightly_uneven_to_be_found_does_not_add_up_over_many_qubits():
    rng = np.random.default_rng(13)
    bases = rng.integers(3, size=(5000, 100))
    bits = np.where(bases == 2, 0, rng.integers(2, size=bases.shape))
    bits[rng.random(bases.shape) < np.where(bases == 2, 0.05, 0.058)] = 2
    mean = " + ".join(f"0.01 Z{qubit}" for qubit in range(100))
    assert ls.expectation(ls.Dataset.from_paulis(bases, bits, lost=2), mean).value == pytest.approx(1)


def test_bits_keep_their_mask():
    data = ls.Dataset.from_paulis(["ZZ"], [[[1, 2], [1, 1], [2, 0], [0, 0]]], "fixed", lost=2)
    assert data.postselect(data.bits[..., 1] == 0).num_shots == 2
    assert np.array_equal(ls.Dataset.from_settings(data.settings, data.bits, "fixed").lost, data.lost)


def test_a_counter_without_dark_counts_is_a_detector():
    rng = np.random.default_rng(14)
    detector = detector_for(lambda bits, rng: rng.poisson(3 * bits), 20_000, rng)
    assert not detector.p1_given_0.any()
    assert detector.p0_given_1 == pytest.approx(np.exp(-3), abs=0.01)


def test_merged_post_selections_pool_their_kept_fractions():
    first, second = (ls.Dataset.from_counts({"Z": {"0": shots, "1": 100}}) for shots in (100, 700))
    assert (first.postselect({0: 1}) + second.postselect({0: 1})).kept.value == pytest.approx(0.2)


GIVEN = RHO[4:, 4:] / np.trace(RHO[4:, 4:])
SHARE, PAIR = np.trace(RHO[4:, 4:]).real, ["X0", "Z0 Y1"]


@pytest.mark.parametrize("design", ["random", "fixed"])
def test_post_selection_on_a_qubits_outcome(design):
    data = sample_paulis(TABLE, 5400, 10, np.random.default_rng(9), design)
    mask = (np.repeat(data.settings.bases[:, 2], 10) == 2) & (data.shot_bits[:, 2] == 1)
    for kept, share in ((data.postselect({2: 1}), SHARE), (data.postselect(mask), SHARE / 3)):
        assert (kept.num_shots, kept.design) == (mask.sum(), design)
        assert_consistent(kept.kept, share, max_stderr=0.01)
        assert_consistent(ls.expectation(kept, [*PAIR, "Z2"]), [*(exact_value(GIVEN, p) for p in PAIR), -1])
        assert_consistent(ls.purity(kept, [0, 1]), exact_purity(GIVEN, [0, 1]), max_stderr=0.03)


def test_readout_errors_on_the_selected_qubit_are_corrected_or_named(tmp_path):
    data = ls.run(QuantumCircuit(3), ls.AllBasesSchedule(3, 20_000), Apparatus(RHO, down=0.3), seed=1)
    kept, truth = data.postselect({2: 0}), RHO[:4, :4] / (1 - SHARE)
    assert_consistent(kept.kept, 1 - SHARE, max_stderr=0.005)
    labels = ["X0", "Y0", "Z0", "Z1", "Z0 Y1"]
    assert_consistent(
        found := ls.expectation(kept, labels), [exact_value(truth, p) for p in labels], max_stderr=0.03
    )
    assert_consistent(
        ls.fidelity(kept, [0, 1], qubits=[1]), (1 - exact_value(truth, "Z1")) / 2, max_stderr=0.01
    )
    with pytest.warns(ls.LabshadowWarning, match="sometimes misread"):
        naive = ls.expectation(kept.select(slice(None)), labels)
        assert "uncorrected-noise" in ls.trace_moment(kept, [0], 3).codes
        assert kept.select(slice(None)).kept.codes == ("uncorrected-noise",)
    assert_consistent(ls.purity(kept, [0, 1]), exact_purity(truth, [0, 1]), max_stderr=0.02)
    assert ls.expectation(kept.intact(), labels).value == pytest.approx(found.value)
    with pytest.raises(InputError, match="Export to npz"):
        kept.export(tmp_path / "kept.csv")
    assert (np.abs(naive.value - found.value) > 5 * found.stderr).any()


def test_a_subsystem_too_large_to_correct_for_a_condition_warns(monkeypatch):
    kept = ls.run(QuantumCircuit(3), ls.AllBasesSchedule(3, 500), Apparatus(RHO), seed=1).postselect({2: 0})
    monkeypatch.setattr(ls.limits, "MAX_CORRECTED_QUBITS", 1)
    with pytest.warns(ls.LabshadowWarning, match="sometimes misread"):
        assert (
            ls.purity(kept, [0, 1]).codes == ls.density_matrix(kept, [0, 1]).codes == ("uncorrected-noise",)
        )


def test_a_kept_fraction_that_depends_on_the_setting_gives_no_bias():
    rng = np.random.default_rng(10)
    data = sample_paulis(TABLE, 4000, 20, rng)
    chances = np.where(data.settings.bases[:, 0] == 2, 0.9, 0.3)
    kept = data.postselect(rng.random((4000, 20)) < chances[:, None])
    assert_consistent(kept.kept, 0.5, max_stderr=0.01)
    assert_consistent(ls.expectation(kept, LABELS), TRUTH, max_stderr=0.04)
    assert_consistent(ls.purity(kept), exact_purity(RHO, [0, 1, 2]), max_stderr=0.02)


def test_post_selection_on_a_herald(tmp_path):
    from qiskit import ClassicalRegister

    circuit = QuantumCircuit(2)
    circuit.add_register(ClassicalRegister(1, "herald"))
    circuit.ry(1.0, 1)
    circuit.cry(0.8, 1, 0)
    circuit.measure(1, 0)
    ls.run(circuit, ls.AllBasesSchedule(1, 4000, qubits=[0]), out=tmp_path, seed=1)
    kept = ls.load(tmp_path).postselect(herald=1)
    assert_consistent(kept.kept, np.sin(0.5) ** 2, max_stderr=0.005)
    assert_consistent(ls.expectation(kept, ["X0", "Z0"]), [np.sin(0.8), np.cos(0.8)], max_stderr=0.03)


@pytest.mark.parametrize(
    ("arguments", "heralds", "message"),
    [
        ([np.ones(7, bool)], {}, "each of the 10 shots"),
        ([np.ones(10)], {}, "True or False"),
        ([np.zeros(10, bool)], {}, "No shot is kept"),
        ([{0: 1}], {}, "No shot is kept"),
        ([{1: 0}], {}, "along Z"),
        ([{0: 2}], {}, "0 or 1"),
        ([], {"herald": 1}, "no register"),
        ([], {}, "needs a mask"),
    ],
)
def test_bad_post_selections_are_refused(arguments, heralds, message):
    with pytest.raises(InputError, match=message):
        ls.Dataset.from_counts({"XZ": {"00": 10}}).postselect(*arguments, **heralds)
