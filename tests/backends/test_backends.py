"""The contract kit on every adapter, then what is particular to each."""

import numpy as np
import pytest
import stim
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Clifford, DensityMatrix, Operator, Statevector, random_clifford
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from scipy.stats import chisquare

import labshadow as ls
from expected_warnings import may_warn
from labshadow.backends import AerBackend, Backend, Request, topology
from labshadow.backends.contract import BackendContract, departure_from_born
from labshadow.calibration import CalibrationPlan, ReadoutCalibration
from labshadow.circuits.states import to_stim
from labshadow.errors import BackendError, SizeLimitError
from labshadow.measurements.ensembles.clifford import as_tableau
from labshadow.measurements.ensembles.layers import bound_columns, local_layer
from support import (
    assert_consistent,
    bits_of,
    exact_value,
    lopsided_circuit,
    lopsided_clifford,
    reduced,
)


class Apparatus(Backend):
    """What a lab would write: it runs each circuit that it is handed."""

    name, noisy = "apparatus", False

    def sample(self, request):
        rng, width = np.random.default_rng(request.seed), request.settings.width
        outcomes = []
        for circuit in request.circuits():
            read = [circuit.find_bit(op.qubits[0]).index for op in circuit.data if op.name == "measure"]
            probabilities = Statevector(circuit.remove_final_measurements(inplace=False)).probabilities(read)
            outcomes.append(rng.choice(2**width, request.shots, p=probabilities))
        return bits_of(outcomes, width)


def quiet_line():
    return GenericBackendV2(10, coupling_map=[[q, q + 1] for q in range(9)], noise_info=False, seed=1)


BACKENDS = {
    "statevector": str,
    "stim": str,
    "aer": str,
    "basic": lambda _: BasicSimulator(),
    "routed": lambda _: quiet_line(),
    "own": lambda _: Apparatus(),
}
every_backend = pytest.mark.parametrize("name", BACKENDS)


def run_on(name, circuit, schedule, **options):
    return ls.run(circuit, schedule, BACKENDS[name](name), calibrate=False, **{"seed": 1, **options})


def assert_follows_born(data, rho):
    assert departure_from_born(data.settings, data.bits, rho) is None


SCHEDULES = {
    "pauli": lambda **o: ls.PauliSchedule(3, 12, 1500, **o),
    "haar": lambda **o: ls.HaarSchedule(3, 4, 1500, **o),
    "clifford": lambda **o: ls.CliffordSchedule(3, 6, 1500, **o),
    "octahedron": lambda **o: ls.POVMSchedule(ls.POVM.octahedron(), 3, 6, 1500, **o),
    "mixed povms": lambda **o: ls.POVMSchedule(
        [ls.POVM.tetrahedron(), ls.POVM.cube(), ls.POVM.tetrahedron().depolarized(0.2)], 3, 4, 1500, **o
    ),
}


class TestStatevector(BackendContract):
    name, shots, required = "statevector", 1500, ("reference_bases", "reference_circuit")

    def make_backend(self):
        return BACKENDS[self.name](self.name)


class TestStim(TestStatevector):
    name, unsupported = "stim", ("haar", "povm_dilation")


class TestAer(TestStatevector):
    name = "aer"


class TestBasic(TestStatevector):
    name = "basic"


class TestRouted(TestStatevector):
    name = "routed"


class TestOwn(TestStatevector):
    name = "own"


@pytest.mark.parametrize("kind", SCHEDULES)
def test_a_run_undoes_the_twirl_of_a_subset(kind):
    circuit, schedule = lopsided_circuit(4), SCHEDULES[kind](qubits=[3, 0, 2], twirl=True)
    rho = reduced(DensityMatrix(circuit).data, [0, 2, 3]).reshape([2] * 6).transpose(1, 2, 0, 4, 5, 3)
    assert_follows_born(run_on("own", circuit, schedule), rho.reshape(8, 8))


@every_backend
def test_seeds_fix_a_run_without_repeating_draws(name):
    circuit, before = QuantumCircuit(2), np.random.get_state()[1].copy()  # noqa: NPY002
    circuit.h([0, 1])
    first, again, other = (
        run_on(name, circuit, ls.BasisSchedule(["ZZ"] * 60), seed=seed).bits for seed in (0, 0, 1)
    )
    assert np.array_equal(first, again) and np.mean(first != other) > 0.25
    assert len(np.unique(first[:, 0], axis=0)) == 4
    assert np.array_equal(before, np.random.get_state()[1])  # noqa: NPY002


def test_aer_rows_share_no_shots_when_noise_is_sampled():
    circuit, noise = QuantumCircuit(2), NoiseModel()
    circuit.x(0)
    noise.add_all_qubit_quantum_error(depolarizing_error(1, 1), "x")
    simulator = AerSimulator(noise_model=noise, method="statevector")
    first, second = ls.run(circuit, ls.BasisSchedule(["ZZ", "ZX"], 2600), simulator, False, seed=1).bits[
        ..., 0
    ]
    assert np.mean(first[2113:] == second[: 2600 - 2113]) < 0.7


@pytest.mark.parametrize("name", ["aer", "fake_manila"])
def test_aer_pools_equal_settings_without_ordering_their_shots(name):
    circuit = QuantumCircuit(2)
    circuit.h(0)
    data = ls.run(circuit, ls.BasisSchedule(["ZZ", "XZ", "ZZ"] * 300, 3), name, False, seed=1)
    random, certain = data.bits[0::3, :, 0].ravel(), data.bits[1::3, :, 0]
    assert 0.42 < np.mean(random[1:] != random[:-1]) < 0.58 and certain.mean() < 0.1


def test_threads_do_not_change_the_bits(monkeypatch):
    schedule = ls.PauliSchedule(12, 3000)
    threaded = ls.run(lopsided_circuit(12), schedule, seed=1).bits
    monkeypatch.setattr("labshadow._jit.THREADS", 1)
    assert np.array_equal(ls.run(lopsided_circuit(12), schedule, seed=1).bits, threaded)


def test_auto_picks_the_fastest_exact_backend():
    nearly, midway = lopsided_clifford(), lopsided_clifford()
    nearly.rz(np.pi / 2 + 1e-7, 0)
    midway.reset(1)
    exactly = lopsided_clifford()
    exactly.rz(np.pi / 2, 0)
    chosen = [ls.plan(circuit, ls.PauliSchedule(3, 5)).backend.name for circuit in (exactly, nearly, midway)]
    assert chosen == ["stim", "statevector", "mps"]
    assert ls.plan(midway, ls.CliffordSchedule(3, 5)).backend.name == "aer"
    assert ls.plan(exactly, ls.HaarSchedule(3, 5)).backend.name == "statevector"
    assert_follows_born(ls.run(midway, ls.PauliSchedule(3, 10, 1000), seed=1), DensityMatrix(midway).data)


@may_warn("The circuit's .* mid-circuit")
def test_mid_circuit_measurement_with_feedback():
    circuit = QuantumCircuit(2, 1)
    circuit.h(0)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.x(1)
    circuit.x(0)
    data = ls.run(circuit, ls.PauliSchedule(2, 600), seed=1)
    assert_consistent(ls.expectation(data, ["Z0 Z1", "X0 X1", "Z1"], "matched"), [-1, 0, 0])


@pytest.mark.parametrize("method", ["initialize", "prepare_state"])
def test_a_given_state_runs_on_the_statevector(method):
    circuit = QuantumCircuit(4)
    circuit.ry(0.7, 1)
    getattr(circuit, method)(Statevector(lopsided_circuit()), [3, 0, 2])
    circuit.cx(1, 3)
    state = Statevector(circuit)
    data = ls.run(circuit, ls.PauliSchedule(4, 10, 1000), seed=1)
    assert data.provenance.backend == "statevector"
    assert_follows_born(data, DensityMatrix(state).data)


@may_warn("The circuit's .* mid-circuit")
@pytest.mark.parametrize("kind", ["pauli", "clifford"])
def test_noisy_stim_circuits(kind):
    noisy = to_stim(lopsided_clifford()) + stim.Circuit(
        "PAULI_CHANNEL_1(0.1, 0.2, 0.05) 0\nX_ERROR(0.3) 2\nM 1\nH 1"
    )
    rho = DensityMatrix(lopsided_clifford())
    x, y, z = (Operator.from_label(letter) for letter in "XYZ")
    rho = 0.65 * rho + 0.1 * rho.evolve(x, [0]) + 0.2 * rho.evolve(y, [0]) + 0.05 * rho.evolve(z, [0])
    rho = 0.7 * rho + 0.3 * rho.evolve(x, [2])
    rho = (0.5 * rho + 0.5 * rho.evolve(z, [1])).evolve(Operator.from_label("H"), [1])
    assert_follows_born(ls.run(noisy, SCHEDULES[kind](), seed=1), rho.data)


@given(st.integers(0, 1000), st.sampled_from([2, 5, 63, 64, 65, 130]))
def test_stim_outcomes_are_possible_across_word_boundaries(seed, n):
    circuit = ls.CliffordSchedule(n, 1).draw(seed).tableau(0).to_circuit("graph_state").without_noise()
    for schedule in (ls.PauliSchedule(n, 2), ls.CliffordSchedule(n, 2)):
        data = ls.run(circuit + stim.Circuit("TICK\nI 0"), schedule, "stim", seed=seed)
        for row, (bits,) in enumerate(data.bits):
            simulator = stim.TableauSimulator()
            simulator.do(circuit)
            if schedule.name == "clifford":
                simulator.do_tableau(data.settings.tableau(row), list(range(n)))
            for qubit, bit in enumerate(bits):
                letter = "z" if schedule.name == "clifford" else "xyz"[data.settings.bases[row, qubit]]
                assert getattr(simulator, f"peek_{letter}")(qubit) in (0, 1 - 2 * int(bit))
                getattr(simulator, f"postselect_{letter}")(qubit, desired_value=bool(bit))


def test_hundreds_of_qubits():
    circuit = stim.Circuit(
        "H 0\n" + "\n".join(f"CX {q} {q + 1}" for q in range(299)) + "\nX 200\nX_ERROR(0.1) 299"
    )
    data = ls.run(circuit, ls.PauliSchedule(300, 3000), seed=1)
    assert_consistent(ls.expectation(data, ["Z0 Z200", "Z70 Z299", "X3 X4"], "matched"), [-1, 0.8, 0])


@pytest.mark.slow
def test_a_hundred_qubit_ghz_fidelity():
    ghz = stim.Circuit("H 0\n" + "\n".join(f"CX {q} {q + 1}" for q in range(99)))
    data = ls.run(ghz + stim.Circuit("Z_ERROR(0.2) 70"), ls.CliffordSchedule(100, 10_000), seed=1)
    assert_consistent(ls.fidelity(data, ghz), 0.8, max_stderr=0.02)
    assert_consistent(ls.fidelity(data, ghz + stim.Circuit("Z 0")), 0.2, max_stderr=0.02)
    assert_consistent(
        ls.fidelity(
            ls.run(ghz + stim.Circuit("Z_ERROR(0.2) 70"), ls.GHZFidelitySchedule(100, 2000), seed=1), ghz
        ),
        0.8,
        max_stderr=0.02,
    )


@given(st.integers(0, 1000), st.integers(1, 5))
def test_shallow_synthesis_keeps_the_basis_and_stores_what_runs(seed, n):
    drawn, order = ls.CliffordSchedule(n, 1).draw(seed), np.random.default_rng(seed).permutation(n).tolist()
    ran = drawn.realized("shallow", order, True, seed)
    circuit = ran.circuit(0, order, on_line=True)
    assert as_tableau(Clifford(QuantumCircuit(n).compose(circuit, order))) == ran.tableau(0)
    pairs = [[circuit.find_bit(q).index for q in op.qubits] for op in circuit.data if len(op.qubits) == 2]
    assert len(pairs) <= n * n - 1 and all(abs(a - b) == 1 for a, b in pairs)
    for on_line in (False, True):
        full = drawn.circuit(0, order, on_line)
        assert as_tableau(Clifford(QuantumCircuit(n).compose(full, order))) == drawn.tableau(0)
    assert all(
        not any(ran.tableau(0)(drawn.tableau(0).inverse().z_output(q)).to_numpy()[0]) for q in range(n)
    )


def test_shallow_settings_measure_uniform_bases():
    ran = ls.CliffordSchedule(2, 450).draw(1).realized("shallow", [1, 0], True, 2)
    bases = [
        tuple(str(s)[1:] for s in ran.tableau(row).inverse().to_stabilizers(canonicalize=True))
        for row in range(450)
    ]
    counts = np.unique(bases, axis=0, return_counts=True)[1]
    assert len(counts) == 15 and chisquare(counts).pvalue > 1e-3


def test_cliffords_are_moved_onto_a_line():
    device, circuit = quiet_line(), QuantumCircuit(3)
    circuit.u(1, 2, 0, [0, 2])
    circuit.x(1)
    data = ls.run(circuit, ls.CliffordSchedule(3, 6, 1500), device, False, seed=1, layout=[0, 9, 4])
    assert np.ptp(data.provenance.physical_qubits) == 2
    assert_follows_born(data, DensityMatrix(circuit).data)


def test_line_search_prefers_the_given_qubits():
    graph = topology.coupling_graph(AerBackend.fake_device("fake_guadalupe").target)
    assert topology.line_through(graph, [4, 0, 1, 7]) in ([0, 1, 4, 7], [7, 4, 1, 0])
    assert len({0, 1, 2, 4} & set(topology.line_through(graph, [0, 1, 2, 4]))) == 3


@pytest.mark.parametrize("name", ["statevector", "aer", "routed"])
@pytest.mark.parametrize("kind", ["pauli", "mixed povms"])
def test_a_transpiled_circuit_is_measured_on_its_own_qubits(name, kind):
    routed = transpile(lopsided_circuit(), quiet_line(), initial_layout=[2, 6, 4], seed_transpiler=1)
    assert_follows_born(run_on(name, routed, SCHEDULES[kind]()), DensityMatrix(lopsided_circuit()).data)
    assert_consistent(ls.fidelity(ls.run(lopsided_circuit(), ls.CliffordSchedule(3, 500), seed=1), routed), 1)


def test_fake_devices_keep_asymmetric_readout_and_simulate_few_qubits():
    backend = AerBackend(device=AerBackend.fake_device("fake_manila"), layout=[0, 3])
    data = ls.run(QuantumCircuit(2), ls.PauliSchedule(2, 4, 2000), backend, CalibrationPlan(20_000), seed=1)
    reported = ReadoutCalibration.from_backend(backend.device, [0, 3])
    assert reported.p0_given_1[0] > 3 * reported.p1_given_0[0]
    assert data.calibration.p0_given_1 == pytest.approx(reported.p0_given_1, abs=0.006)
    assert data.calibration.p1_given_0 == pytest.approx(reported.p1_given_0, abs=0.004)
    assert backend._wires == [0, 3]


def test_calibration_follows_routing_with_unequal_readout():
    device, rates = (
        quiet_line(),
        np.column_stack([np.linspace(0.01, 0.15, 10), np.linspace(0.15, 0.01, 10)[::-1] ** 0.5 / 3]),
    )
    noise = NoiseModel()
    for qubit, (up, down) in enumerate(rates):
        noise.add_readout_error([[1 - up, up], [down, 1 - down]], [qubit])
    simulator = AerSimulator(noise_model=noise, coupling_map=device.coupling_map)
    data = ls.run(lopsided_circuit(), ls.AllBasesSchedule(3, 2000), simulator, seed=1, layout=[0, 9, 5])
    assert data.provenance.physical_qubits != (0, 9, 5)
    labels, rho = ["Z0", "Y1", "Z2", "Y0 X1", "Z0 Z2"], DensityMatrix(lopsided_circuit()).data
    assert_consistent(
        ls.expectation(data, labels), [exact_value(rho, label) for label in labels], max_stderr=0.04
    )


def test_dilations_use_two_cz_gates_and_angles_follow_parameter_names():
    layer = local_layer(12, 24)
    assert layer.count_ops()["cz"] == 24
    assert np.array_equal(bound_columns(layer, np.arange(168.0)[None]), np.arange(168.0)[None])


def test_request_unitaries_include_the_twirl():
    settings = ls.PauliSchedule(2, 8, twirl=True).draw(1)
    for unitaries, bases, flips in zip(
        Request(None, (0, 1), settings, 1, 0).unitaries(), settings.bases, settings.flips, strict=True
    ):
        for unitary, basis, flip in zip(unitaries, bases, flips, strict=True):
            pauli = Operator.from_label("XYZ"[basis]).data
            assert np.allclose(unitary.conj().T @ np.diag([1, -1]) @ unitary, -pauli if flip else pauli)


def test_final_measurements_are_dropped_and_said():
    circuit = lopsided_circuit()
    circuit.measure_all()
    with pytest.warns(ls.LabshadowWarning, match="Dropped the circuit's 3 final"):
        data = ls.run(circuit, ls.PauliSchedule(3, 10, 1000), seed=1)
    assert circuit.count_ops()["measure"] == 3
    assert_follows_born(data, DensityMatrix(lopsided_circuit()).data)


def test_bad_runs_are_refused_before_anything_is_written(here):
    unbound, wide = QuantumCircuit(1), QuantumCircuit(40)
    unbound.rx(Parameter("angle"), 0)
    wide.h(range(40))
    wide.t(range(40))
    one = ls.PauliSchedule(1, 5)
    cases = [
        ((unbound, one), "unbound parameters .angle"),
        ((wide, ls.PauliSchedule(40, 5), "statevector"), "above the limit of 26"),
        ((wide, ls.PauliSchedule(40, 5), "fake_manila"), "needs 40 qubits"),
        ((wide, ls.CliffordSchedule(40, 5), "fake_fez"), "above the limit of 26"),
        ((lopsided_circuit(), one), "schedule has 1 qubits and the circuit has 3"),
        ((lopsided_circuit(), ls.PauliSchedule(1, 5, qubits=[3])), "must lie in 0 to 2"),
        ((lopsided_circuit(), ls.PauliSchedule(3), "stim"), "needs a Clifford circuit"),
        ((QuantumCircuit(1), one, "quantum"), "no backend 'quantum'"),
        ((QuantumCircuit(1), one, "fake_atlantis"), "fake_manila"),
        (("bell.qasm", one), "must be a QuantumCircuit"),
        ((QuantumCircuit(1), "pauli"), "must be a Schedule"),
    ]
    for arguments, message in cases:
        with pytest.raises(ls.InputError, match=message):
            ls.run(*arguments, out="run")
    assert not list(here.iterdir())
    with pytest.raises(SizeLimitError):
        ls.PauliSchedule(1000, 10**9)
    with pytest.raises(ls.InputError, match="no option layout"):
        ls.run(QuantumCircuit(1), one, "statevector", layout=[0])


def test_an_adapters_bad_answer_is_named():
    class Transposed(Backend):
        def sample(self, request):
            return np.zeros((request.shots, len(request.settings), 1), int)

    with pytest.raises(BackendError, match=r"shape \(2, 5, 1\), not .* \(5, 2, 1\)"):
        ls.run(QuantumCircuit(1), ls.PauliSchedule(1, 5, 2), Transposed())


@may_warn("Interrupted")
def test_a_labs_interrupted_run_resumes_without_measuring_twice(here):
    class Flaky(Apparatus):
        executions_per_chunk, calls = 4, 0

        def sample(self, request):
            Flaky.calls += 1
            if Flaky.calls == 3:
                raise KeyboardInterrupt
            return super().sample(request)

    with pytest.raises(KeyboardInterrupt):
        ls.run(lopsided_circuit(), ls.CliffordSchedule(3, 16), Flaky(), out="run", seed=1)
    with pytest.raises(ls.InputError, match="backend="):
        ls.resume("run")
    assert ls.resume("run", Flaky()).num_settings == 16 and Flaky.calls == 5


def test_qiskit_and_stim_cliffords_agree():
    clifford = random_clifford(4, seed=1)
    assert Operator(as_tableau(clifford).to_unitary_matrix(endian="little")).equiv(
        Operator(clifford), atol=1e-6
    )
    assert stim.Tableau.from_circuit(to_stim(clifford.to_circuit())) == as_tableau(clifford)
