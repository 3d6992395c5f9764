"""Large datasets are worked through in pieces, and every piece must use its own settings."""

import numpy as np
import pytest
from qiskit.quantum_info import DensityMatrix, Statevector

import labshadow as ls
from labshadow.calibration import ReadoutCalibration
from support import assert_consistent, exact_purity, exact_value, lopsided_circuit, reduced

CIRCUIT = lopsided_circuit()
RHO = DensityMatrix(CIRCUIT).data
LABELS = ["Z0", "Y1 X2", "X0 Z1 Y2"]
SCHEDULES = [
    ls.PauliSchedule(3, 4000, 20, twirl=True),
    ls.HaarSchedule(3, 4000, 20),
    ls.POVMSchedule(ls.POVM.cube(), 3, 4000, 20),
    ls.ShallowSchedule(3, 4000, 20, depth=2),
    ls.CliffordSchedule(3, 4000, 20),
]


@pytest.mark.parametrize("calibrated", [False, True])
@pytest.mark.parametrize("schedule", SCHEDULES, ids=lambda schedule: schedule.name)
def test_every_ensemble_is_right_beyond_one_piece(schedule, calibrated):
    data = ls.run(CIRCUIT, schedule, seed=1)
    if calibrated:
        data = data.with_calibration(ReadoutCalibration.from_rates([1e-4] * 3, [2e-4] * 3, shots=10**6))
    found = ls.expectation(data, LABELS)
    pieces = [
        ls.expectation(data.select(slice(start, start + 500)), LABELS).value for start in range(0, 4000, 500)
    ]
    assert found.value == pytest.approx(np.mean(pieces, axis=0), abs=0.01)
    for estimate, label in zip(found, LABELS, strict=True):
        assert_consistent(estimate, exact_value(RHO, label))
    assert_consistent(found.sum(), sum(exact_value(RHO, label) for label in LABELS))
    assert_consistent(ls.purity(data, [0, 2]), exact_purity(RHO, [0, 2]))
    assert_consistent(ls.fidelity(data, Statevector(CIRCUIT)), 1)
    assert ls.density_matrix(data, [1]).value == pytest.approx(reduced(RHO, [1]), abs=0.05)
