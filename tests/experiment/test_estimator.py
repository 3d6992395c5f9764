"""`ls.EstimatorV2` against Qiskit's exact estimator, and in the programs that call one."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import mutually_broadcastable_shapes
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import efficient_su2, real_amplitudes, z_feature_map
from qiskit.primitives import BaseEstimatorV2, StatevectorEstimator
from qiskit.quantum_info import Pauli, SparseObservable, SparsePauliOp, Statevector
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import labshadow as ls
from expected_warnings import may_warn
from labshadow.backends import QiskitBackend, compiler
from mock_vendors import Cloud, Service
from support import READOUT

ANSATZ = efficient_su2(3, reps=1)
ANGLES = np.random.default_rng(0).uniform(0, 6, (8, ANSATZ.num_parameters))
ENERGY = SparsePauliOp(["ZZI", "XIY", "IXX", "IIZ", "III"], [1, 0.5, -0.4, 0.7, 2])
FORMS = ["IXZ", Pauli("-YIZ"), {"ZZZ": 0.5, "XYI": -1}, ENERGY, "III", SparseObservable("ZIX")]
PRICES = {"price_per_circuit": 0.1, "price_per_shot": 0.001, "max_shots": 2000}
pytestmark = may_warn("The run aimed")


def errors_in_error_bars(estimator, pubs, **options):
    found, errors = estimator.run(pubs, **options).result(), []
    for ours, theirs in zip(
        found, StatevectorEstimator().run([pub[:3] for pub in pubs]).result(), strict=True
    ):
        assert ours.data.shape == ours.data.evs.shape == ours.data.stds.shape == theirs.data.evs.shape
        assert np.all(ours.data.stds < 1.4 * ours.metadata["target_precision"])
        errors.append(np.ravel((ours.data.evs - theirs.data.evs) / np.maximum(ours.data.stds, 1e-9)))
    return np.concatenate(errors)


@st.composite
def pubs(draw):
    shapes = draw(mutually_broadcastable_shapes(num_shapes=2, max_dims=2, max_side=2)).input_shapes
    observables = np.empty(shapes[0], object)
    for place in np.ndindex(shapes[0]):
        observables[place] = draw(st.sampled_from(FORMS))
    values = ANGLES[draw(st.integers(0, 4)) :][: int(np.prod(shapes[1]))].reshape(*shapes[1], -1)
    by_name = {each: values[..., place] for place, each in reversed(list(enumerate(ANSATZ.parameters)))}
    if draw(st.booleans()) and not shapes[1]:
        return ANSATZ.assign_parameters(values), observables.tolist()
    given = {tuple(by_name): np.stack(list(by_name.values()), -1)} if draw(st.booleans()) else values
    return ANSATZ, observables.tolist(), given, draw(st.sampled_from([None, 0.1]))


def test_pubs_of_any_shape_and_form_agree_with_the_exact_estimator():
    estimator, errors = ls.EstimatorV2(seed=1), []

    @settings(max_examples=25, derandomize=True, deadline=None, database=None)
    @given(st.lists(pubs(), min_size=1, max_size=2))
    def agree(some):
        errors.extend(found := errors_in_error_bars(estimator, some, precision=0.05))
        assert np.abs(found).max() < 4.5

    agree()
    noisy = np.abs([each for each in errors if abs(each) > 1e-4])
    assert isinstance(estimator, BaseEstimatorV2) and len(noisy) > 50 and np.mean(noisy < 1.96) > 0.88


def test_projectors_constants_and_the_covariance_of_shared_shots():
    circuit = ANSATZ.assign_parameters(ANGLES[0])
    job = ls.EstimatorV2(seed=1).run(
        [(circuit, ["0I1", "III", {"ZII": -2, "III": 1}, "ZII"]), (QuantumCircuit(1), "I")]
    )
    result, constant = job.result()
    state, covariance = Statevector(circuit), result.metadata["covariance"]
    assert abs(result.data.evs[0] - state.probabilities([0, 2])[1]) < 4 * result.data.stds[0]
    assert result.data.evs[1:3] == pytest.approx([1, 1 - 2 * result.data.evs[3]])
    assert covariance.diagonal() == pytest.approx(result.data.stds**2)
    assert covariance[2, 3] == pytest.approx(-2 * covariance[3, 3], rel=0.02)
    assert result.data.stds.max() == pytest.approx(1 / 64, rel=0.1) and result.metadata["shots"] > 5000
    assert (constant.data.evs, constant.data.stds, constant.metadata["shots"]) == (1, 0, 0) and job.done()


@pytest.mark.parametrize("backend", ["auto", "fake_manila"])
def test_a_transpiled_circuit_takes_observables_on_its_wires(backend, here):
    routed = transpile(ANSATZ, FakeManilaV2(), initial_layout=[4, 1, 2], seed_transpiler=1)
    pub = routed, ENERGY.apply_layout(routed.layout), ANGLES[:2]
    assert (
        np.abs(errors_in_error_bars(ls.EstimatorV2(backend, 1, out="kept"), [pub], precision=0.04)).max() < 4
    )
    read = ls.load("kept/run-00001")[0].provenance.physical_qubits
    assert backend == "auto" or list(read) == sorted(routed.layout.final_index_layout())


def test_a_loop_compiles_once_keeps_its_calibration_and_follows_the_last_shares(here, monkeypatch):
    calls, transpiled = [], compiler._transpile
    monkeypatch.setattr(compiler, "_transpile", lambda *given: (calls.append(1), transpiled(*given))[1])
    estimator = ls.EstimatorV2("fake_manila", 1, out="kept")
    for step in range(3):
        assert abs(errors_in_error_bars(estimator, [(ANSATZ, ENERGY, ANGLES[step])], precision=0.03)) < 4
    first, second = (ls.load(f"kept/run-0000{number}") for number in (1, 2))
    assert len(calls) == 1 and second.calibrations[0].identities in [
        each.identities for each in first.calibrations
    ]
    assert second.offsets[second.provenance.pilot.settings] == pytest.approx(0.3 * first.num_shots, rel=0.25)
    # A finer precision outgrows that calibration, and a stale one is not used.
    assert estimator.run([(ANSATZ, ENERGY, ANGLES[0])], precision=0.008).result()[0].data.stds < 0.009
    stale = ls.EstimatorV2(seed=1, readout=READOUT, calibration_seconds=0, out="stale")
    (
        stale.run([(ANSATZ, ENERGY, ANGLES[0])] * 2, precision=0.1),
        stale.run([(ANSATZ, ENERGY, ANGLES[0])], precision=0.1),
    )
    earlier = [each.identities for each in ls.load("stale/run-00001")[0].calibrations]
    assert ls.load("stale/run-00002").calibrations[0].identities not in earlier


def test_points_share_jobs_and_a_budget_holds_for_all_calls(here, monkeypatch):
    monkeypatch.setattr(QiskitBackend, "poll_seconds", 0)
    service, pub = Service(), (ANSATZ, ENERGY, ANGLES[:3], 0.05)
    for refused, options in (("pilot alone", {"max_cost": 1}), ("above 0", {"default_precision": 0})):
        with pytest.raises(ls.InputError, match=refused):
            ls.EstimatorV2(Cloud(service), 1, **options, **PRICES).run([pub])
    with pytest.raises(ls.InputError, match="above 0"):
        ls.EstimatorV2(Cloud(service), 1).run([pub, (ANSATZ, ENERGY, ANGLES[0], 0.0)])
    assert not service.jobs
    estimator = ls.EstimatorV2(Cloud(service), 1, calibrate=False, max_cost=30, out="kept", **PRICES)
    assert np.abs(errors_in_error_bars(estimator, [pub])).max() < 4 and len(service.jobs) <= 3
    sent, left = len(service.jobs), estimator.budget[1]
    assert left == pytest.approx(30 - ls.status("kept/run-00001", Cloud(service)).spending.cost)
    with pytest.raises(ls.InputError, match=r"kept in .*run-00002.* USD"), ls.caveats.collected():
        estimator.run([(*pub[:3], 0.01)])
    assert len(service.jobs) == sent + 1 and 0 < estimator.budget[1] < left
    finished = ls.resume("kept/run-00002", Cloud(service), max_cost=1000)
    assert ls.expectation(finished, ENERGY, "auto").stderr.max() < 0.0115


def test_vqe_gradients_and_a_network_run_with_only_the_estimator_changed():
    from qiskit_algorithms import VQE
    from qiskit_algorithms.gradients import ParamShiftEstimatorGradient
    from qiskit_algorithms.optimizers import NFT
    from qiskit_machine_learning.neural_networks import EstimatorQNN

    ansatz, energy = real_amplitudes(2, reps=1), SparsePauliOp(["ZZ", "XI", "IX"], [0.5, -0.3, 0.2])
    found = VQE(ls.EstimatorV2(seed=1), ansatz, NFT(16), initial_point=np.ones(4)).compute_minimum_eigenvalue(
        energy
    )
    lowest = np.linalg.eigvalsh(energy.to_matrix())[0]
    assert (
        Statevector(ansatz.assign_parameters(found.optimal_point)).expectation_value(energy).real
        < lowest + 0.05
    )
    features, results = z_feature_map(2, reps=1), []
    for estimator in (ls.EstimatorV2(seed=2), StatevectorEstimator()):
        gradient = ParamShiftEstimatorGradient(estimator).run([ansatz], [energy], [ANGLES[0, :4]]).result()
        network = EstimatorQNN(
            circuit=features.compose(ansatz),
            input_params=features.parameters,
            weight_params=ansatz.parameters,
            estimator=estimator,
            default_precision=1 / 64 if isinstance(estimator, ls.EstimatorV2) else 0,
        )
        given = ANGLES[:2, :2], ANGLES[2, :4]
        results.append(
            np.concatenate([gradient.gradients, network.forward(*given), network.backward(*given)[1]], None)
        )
    assert results[0] == pytest.approx(results[1], abs=0.06) and np.abs(results[1]).max() > 0.3


@pytest.mark.slow
@may_warn("The noise of the measuring")
def test_error_bars_cover_in_a_loop_with_readout_errors_and_mitigation_removes_gate_errors():
    estimator, errors = ls.EstimatorV2(seed=3, readout=READOUT), []
    for step in range(25):
        errors.extend(
            errors_in_error_bars(
                estimator, [(ANSATZ, [[ENERGY], ["YZI"]], ANGLES[:4] + 0.05 * step)], precision=0.05
            )
        )
    assert 0.91 <= np.mean(np.abs(errors) < 1.96) <= 0.99
    deep = QuantumCircuit(2)
    deep.x([0, 1])
    for _ in range(20):
        deep.cx(0, 1)
        deep.barrier()
    plain, mitigated = (
        errors_in_error_bars(
            ls.EstimatorV2("fake_manila", 1, mitigate=each), [(deep, ["ZZ", "ZI"])], precision=0.01
        )
        for each in (False, True)
    )
    assert np.abs(mitigated).max() < 4 < np.abs(plain).min()


def test_given_rates_belong_to_the_circuits_wires_whatever_is_asked():
    estimator = ls.EstimatorV2(seed=1, readout=READOUT, calibrate=READOUT)
    for label in ("IZZ", "ZZI", "XII"):
        assert abs(errors_in_error_bars(estimator, [(ANSATZ, label, ANGLES[0])], precision=0.005)) < 4
    two = ls.calibration.ReadoutCalibration.from_rates([0.01, 0.1], [0.02, 0.2])
    with pytest.raises(ls.InputError, match="covers 2 qubits"):
        ls.EstimatorV2(calibrate=two).run([(ANSATZ, "ZZI", ANGLES[0])])


@pytest.mark.slow
@may_warn("The pulses")
def test_mitigation_reads_the_wires_that_an_observable_leaves_out():
    estimator = ls.EstimatorV2("fake_manila", seed=1, mitigate=True)
    assert abs(errors_in_error_bars(estimator, [(ANSATZ, "IZZ", ANGLES[0])], precision=0.03)) < 4
