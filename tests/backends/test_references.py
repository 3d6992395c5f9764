"""Reference requests that prepare a state, and the bits that a circuit measures before its end."""

from dataclasses import replace

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, amplitude_damping_error, depolarizing_error
from scipy.stats import chi2_contingency

import labshadow as ls
from expected_warnings import may_warn
from labshadow.backends import AerBackend, Request
from labshadow.backends.contract import checked, counts_of
from labshadow.backends.selection import adapter_for, select_backend
from labshadow.calibration import ReadoutCalibration
from labshadow.circuits.preparation import as_preparation
from labshadow.measurements.ensembles.pauli import PauliSettings
from mock_vendors import Device

#: Each pulse, and the Bloch vector that it makes of |0>.
PULSES = [
    ("rx", 0.5, (0, -1, 0)),
    ("rx", -0.5, (0, 1, 0)),
    ("ry", 0.5, (1, 0, 0)),
    ("ry", -0.5, (-1, 0, 0)),
    ("rx", 1, (0, 0, -1)),
    ("rx", -1, (0, 0, -1)),
]


def ready(backend, circuit, qubits, bases, shots, **options):
    request = Request(circuit, tuple(qubits), PauliSettings.from_bases(bases), shots, 1)
    adapter = select_backend(backend, [request], options)
    adapter.prepare(request)
    return adapter, request


def turned(size, qubits, pulses):
    circuit = QuantumCircuit(size)
    for qubit, (name, halves, _) in zip(qubits, pulses, strict=False):
        getattr(circuit, name)(halves * np.pi, qubit)
    return circuit


def read_twice(size, qubits, ones):
    circuit, width = QuantumCircuit(size, 2 * len(qubits)), len(qubits)
    circuit.rx(np.pi, ones)
    for start in (0, width):
        circuit.barrier()
        circuit.measure(qubits, range(start, start + width))
    return circuit


def assert_chances(bits, chances):
    """Over the last axis but one."""
    error = np.sqrt(np.multiply(chances, 1 - np.asarray(chances)) / bits.shape[-2])
    assert (np.abs(bits.mean(-2) - chances) <= 5 * error).all()


@pytest.mark.parametrize("name", ["statevector", "stim", "mps", "aer", "vendor"])
def test_a_reference_circuit_runs_on_the_measured_qubits(name):
    backend, qubits = Device() if name == "vendor" else name, [3, 0, 2]
    adapter, request = ready(backend, QuantumCircuit(4), qubits, ["XXX", "YYY", "ZZZ"], 300)
    flips = np.eye(3, dtype=np.uint8)
    request = replace(request, settings=replace(request.settings, flips=flips), reference=True)
    for pulses in (PULSES[::2], PULSES[1::2], []):
        bits = adapter.sample(replace(request, circuit=turned(4, qubits, pulses))) ^ flips[:, None]
        vectors = np.array([each[2] for each in pulses] or [(0, 0, 1)] * 3)
        assert_chances(bits, (1 - vectors.T) / 2)
    request = replace(request, circuit=read_twice(4, qubits, [3]), shots=2)
    assert adapter.sample(request)[2].tolist() == [[1, 0, 1] + [1, 0, 0] * 2] * 2
    assert checked(request, adapter.sample(request)).shape == (3, 2, 3)


@pytest.mark.parametrize("basis", [["rz", "sx", "x", "cz"], ["rz", "sx", "cz"], ["r", "cz"]])
def test_opposite_states_come_from_opposite_pulses(basis):
    """With every pulse 5% too long, the preparation is still the rotation that was asked for, 5% too far."""
    device = GenericBackendV2(2, basis, noise_info=False, seed=1)
    adapter, request = ready(device, QuantumCircuit(1), [0], ["X"], 1)
    for name, halves, _ in PULSES:
        asked = replace(request, circuit=turned(1, [0], [(name, halves, None)]), reference=True)
        ((circuit, _),), long = adapter.compiler.programs(asked), QuantumCircuit(1)
        for op in circuit.data[: [op.name for op in circuit.data].index("barrier")]:
            if op.name == "rz":
                long.rz(op.params[0], 0)
            else:
                angle, phase = {"sx": (np.pi / 2, 0), "x": (np.pi, 0), "r": op.params}[op.name]
                long.r(1.05 * angle, phase, 0)
        assert Operator(long).equiv(Operator(turned(1, [0], [(name, 1.05 * halves, None)])))


def test_a_series_calibrates_the_qubits_of_all_its_points():
    first, second = QuantumCircuit(3), QuantumCircuit(3)
    second.cx(0, 2)
    requests = [
        Request(circuit, (0,), PauliSettings.from_bases(["Z"]), 1, 1, point=point)
        for point, circuit in enumerate((first, second))
    ]
    requests[1] = replace(requests[1], qubits=(2,))
    adapter = adapter_for(Device(), {"layout": [1, 2, 3], "remote": False})
    adapter.prepare_points(requests)
    settings = PauliSettings.from_bases(["ZZ"])
    request = Request(turned(4, [3], PULSES[4:]), (0, 3), settings, 2, 1, reference=True)
    assert len(adapter.physical_qubits) == 2 and adapter.sample(request).tolist() == [[[0, 1]] * 2]


@pytest.mark.parametrize("name", ["statevector", "aer"])
def test_a_reference_circuit_on_other_qubits_is_refused(name):
    adapter, request = ready(name, QuantumCircuit(2), [0], ["Z"], 1)
    with pytest.raises(ls.InputError, match="reference circuit may only"):
        adapter.sample(replace(request, circuit=read_twice(2, [1], [1]), reference=True))


@pytest.mark.parametrize("name", ["stim", "fake_fez"])
def test_each_read_of_100_qubits_errs_on_its_own(name):
    qubits, ones = list(range(100)), np.arange(100) % 2
    up, down = np.linspace(0.05, 0.1, 100), np.linspace(0.3, 0.1, 100)
    layout = [qubit for qubit in range(101) if qubit != 72]  # that one is dead
    options = {"readout": ReadoutCalibration.from_rates(up, down)} if name == "stim" else {"layout": layout}
    adapter, request = ready(name, QuantumCircuit(100), qubits, ["Z" * 100], 4000, **options)
    if name == "fake_fez":
        matrices = np.array(ReadoutCalibration.from_backend(adapter.device, layout).matrices)
        up, down = matrices[:, 1, 0], matrices[:, 0, 1]
    bits = adapter.sample(replace(request, circuit=read_twice(100, qubits, qubits[1::2]), reference=True))
    wrong, rates = bits.reshape(-1, 3, 100) != ones, np.where(ones, down, up)
    assert np.abs((wrong.mean(0) - rates) / np.sqrt((rates + 0.005) / 4000)).max() < 5
    for pair in ([0, 1], [1, 2], [0, 2]):
        assert wrong[:, pair].all(1).mean() == pytest.approx(np.mean(rates**2), rel=0.05, abs=8e-4)


def heralded(size=3, name="herald"):
    """Qubit 1 is |0> or |+> as the herald, qubit 0, reads 0 or 1. The last qubit is read as 1, and then reset."""
    circuit = QuantumCircuit(size)
    circuit.add_register(ClassicalRegister(1, "early"), ClassicalRegister(1, name))
    circuit.ry(2 * np.arcsin(0.3**0.5), 0)
    circuit.ch(0, 1)
    circuit.measure(size - 1, 0)
    circuit.x(size - 1)
    circuit.measure([size - 1, 0], [0, 1])
    circuit.x(size - 1)
    return circuit


@pytest.mark.parametrize(
    ("backend", "size", "name"),
    [("auto", 3, "herald"), ("auto", 3, "c"), ("auto", 40, "herald"), ("aer", 3, "c")],
)
def test_the_circuits_own_bits_follow_the_readout(backend, size, name):
    bases = ["Z" * (size - 1), "X" + "Z" * (size - 2)]
    adapter, request = ready(backend, heralded(size, name), range(1, size), bases, 2000)
    in_z, in_x = bits = adapter.sample(request)
    assert_chances(bits[..., -3:], [0, 1, 0.3])
    for shots, herald, chance in ((in_z, 0, 0), (in_z, 1, 0.5), (in_x, 0, 0.5), (in_x, 1, 0)):
        assert_chances(shots[shots[:, -1] == herald, :1], chance)


@pytest.mark.parametrize("noise", ["device", "model"])
def test_noisy_heralds_are_those_that_aer_gives(noise):
    model = NoiseModel()
    model.add_all_qubit_quantum_error(amplitude_damping_error(0.2), "measure")
    model.add_all_qubit_quantum_error(depolarizing_error(0.1, 2), "cx")
    for qubit in range(3):
        model.add_readout_error([[0.95, 0.05], [0.1 * (qubit + 1), 0.9 - 0.1 * qubit]], [qubit])
    backend, tables = "fake_manila" if noise == "device" else AerSimulator(noise_model=model), []
    for each_setting in (False, True):
        adapter, request = ready(backend, heralded(), [1, 2], ["XZ"], 6000, each_setting=each_setting)
        assert (adapter.get_ready([request], 1).simulation["route"] == "Aer") == each_setting
        tables.append(counts_of(adapter.sample(request)[0]))
    assert chi2_contingency(np.array(tables)[:, np.sum(tables, axis=0) > 20]).pvalue > 1e-4


def test_heralds_that_a_prepared_state_cannot_hold():
    circuit = QuantumCircuit(3)
    circuit.add_register(ClassicalRegister(12, "herald"))
    for bit in range(12):
        circuit.h(bit % 3)
        circuit.cx(bit % 3, (bit + 1) % 3)
        circuit.measure((bit + 1) % 3, bit)
    for backend in ("fake_manila", "auto"):
        adapter, request = ready(backend, circuit, range(3), ["ZZZ"], 5, max_bond=2)
        assert isinstance(adapter, AerBackend)
        assert adapter.sample(request).shape == (1, 5, 15)
    adapter, request = ready("mps", circuit, range(3), ["ZZZ"], 5, max_bond=2)
    assert "herald register are not stored" in adapter.get_ready([request], 1).warnings[0]
    assert adapter.sample(request).shape == (1, 5, 3)


@may_warn("The circuit's .* mid-circuit")
def test_a_herald_is_kept_and_its_qubit_need_not_be_scheduled():
    assert [as_preparation(heralded(3, name)).kept for name in ("herald", "c")] == [3, 2]
    with pytest.warns(ls.LabshadowWarning, match=r"not heralds: \[1, 2\]"):
        data = ls.run(heralded(), ls.BasisSchedule(["ZZ"], 2000), seed=1)
    assert_chances(data.bits, [0.15, 0])
