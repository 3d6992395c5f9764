"""The histogram of kinds of shot gives what the general kernels give."""

import numpy as np
import pytest

import labshadow as ls
from expected_warnings import may_warn
from labshadow.backends import StatevectorBackend
from labshadow.calibration import ReadoutCalibration
from labshadow.estimators.snapshots import pauli_vectors, tallies
from support import READOUT, lopsided_circuit

OTHER = ReadoutCalibration.from_rates([0.05, 0.01, 0.1], [0.02, 0.12, 0.04])


def measured(schedule, readout=READOUT, seed=1, calibrate=True):
    return ls.run(lopsided_circuit(), schedule, StatevectorBackend(readout), calibrate=calibrate, seed=seed)


DATA = {
    "raw": lambda: measured(ls.PauliSchedule(3, 4000), calibrate=False),
    "biased": lambda: measured(
        ls.PauliSchedule(3, 1500, shots=3, probabilities={"X": 0.5, "Y": 0.2, "Z": 0.3})
    ),
    "two jobs, twirled": lambda: (
        measured(ls.PauliSchedule(3, 9000, twirl=True))
        + measured(ls.PauliSchedule(3, 6000, twirl=True), OTHER, seed=2)
    ),
    "fixed": lambda: measured(ls.AllBasesSchedule(3, shots=200)),
    "povm": lambda: measured(ls.POVMSchedule(ls.POVM.cube(), 3, 3000)),
    "dilation": lambda: measured(
        ls.POVMSchedule(ls.POVM.tetrahedron(), 3, 1, shots=3000), None, calibrate=False
    ),
}


def answers(data):
    subsystems = [[2, 0], [1, 2]]
    purities = [ls.purity(data, [*subsystems, [1, 0, 2]], method) for method in ("auto", "shadow")]
    states = ls.density_matrix(data, subsystems)
    mixture = purities[0][0] - purities[1][2] + states[1, 0, 3].imag
    return np.concatenate([np.ravel([each.value, each.stderr]) for each in (*purities, states, mixture)])


@may_warn("Too few")
@pytest.mark.parametrize("kind", DATA)
@pytest.mark.parametrize("cells", [50, 2**17])
def test_tallies_equal_the_general_route(kind, cells, monkeypatch):
    data, built = DATA[kind](), []
    build = tallies.Tally.__init__
    monkeypatch.setattr(tallies.Tally, "__init__", lambda *given: built.append(build(*given)))
    monkeypatch.setattr(tallies, "_CELLS_AT_ONCE", cells)
    quick = answers(data)
    assert built
    built.clear()
    monkeypatch.setattr(tallies, "_MOST_CELLS", 0)
    np.testing.assert_allclose(quick, answers(data), rtol=1e-6, atol=1e-9)
    assert not built


def test_nothing_is_remembered_between_calls():
    data = DATA["raw"]()
    before = ls.density_matrix(data, [0]).value
    data.shot_bits[:, 0] ^= 1
    np.testing.assert_allclose(ls.density_matrix(data, [0]).value, np.eye(2) - before, atol=1e-12)


@may_warn("Too few")
def test_matrix_products_sum_haar_snapshots_as_the_kernel_does(monkeypatch):
    circuit, plan = lopsided_circuit(), ls.calibration.CalibrationPlan(groups=[(0, 2)])
    data = ls.run(circuit, ls.HaarSchedule(3, 600, 3), StatevectorBackend(READOUT), plan, seed=1)

    def moments():
        third, state = ls.trace_moment(data, [2, 0, 1], 3), ls.density_matrix(data, [1, 2, 0])
        return [each for one in (third, third - state[1, 6].imag) for each in (one.value, one.stderr)]

    expected = moments()
    monkeypatch.setattr(pauli_vectors, "_DENSE_QUBITS", 3)
    monkeypatch.delattr(pauli_vectors, "sweep_settings")
    np.testing.assert_allclose(moments(), expected, rtol=1e-6)
