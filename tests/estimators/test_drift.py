"""Whether the state changed between jobs or merged runs."""

import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit

import labshadow as ls
from labshadow.backends import Backend
from labshadow.calibration import ReadoutCalibration
from labshadow.states.dense import DenseState
from support import after_pauli_errors, ghz_circuit, pauli_table, random_state, sample_paulis

BELL = np.zeros((4, 4))
BELL[np.ix_([0, 3], [0, 3])] = 0.5
FADED = after_pauli_errors(BELL, [[0, 0, 0.311], [0, 0, 0]])
CHANGED = "The state changed between jobs"


def merged(*states, settings=5000, shots=1, seed=0):
    rng = np.random.default_rng(seed)
    first, *others = (sample_paulis(pauli_table(rho), settings, shots, rng) for rho in states)
    return first.merge(*others)


def test_merged_arrays_of_two_states_warn_in_every_estimator():
    data = merged(BELL, FADED)
    for estimator in (
        lambda: ls.expectation(data, "X0 X1"),
        lambda: ls.expectation(data, ["Z0", "X0 X1"], "local_duals", block_size=2),
        lambda: ls.fidelity(data, ghz_circuit(2)),
        lambda: ls.renyi_entropy(data),
        lambda: ls.density_matrix(data),
        lambda: ls.trace_moment(data),
        lambda: ls.overlap(data, merged(BELL, seed=1)),
        lambda: ls.posterior(data, ls.priors.Depolarized(ghz_circuit(2))),
    ):
        with pytest.warns(ls.LabshadowWarning) as caught:
            notes = estimator().notes
        assert any(CHANGED in note for note in notes) and any(CHANGED in str(each.message) for each in caught)
    result = ls.drift(data, "X0 X1")
    assert result.changed and [part.value[0] for part in result.parts] == pytest.approx([1, 0.378], abs=0.12)
    assert not ls.expectation(data, "Z0 Z1").notes and not ls.purity(data, [0]).notes  # those did not change


def test_the_runs_are_remembered_in_files_and_forgotten_in_a_selection(tmp_path):
    data = merged(BELL, BELL, FADED)
    data.save(tmp_path / "run")
    data.export(tmp_path / "data.npz")
    for path in ("run", "data.npz"):
        with pytest.warns(ls.LabshadowWarning, match="in part 2"):
            ls.expectation(tmp_path / path, "X0 X1")
    for part in (data.select(slice(9000)), data.select(np.arange(15_000)[::-1])):
        with pytest.raises(ls.UnanswerableError, match="only one job"):
            ls.drift(part)


@pytest.mark.parametrize(("settings", "shots"), [(200, 1), (15, 200)])
@pytest.mark.slow
def test_a_steady_state_gives_uniform_p_values_and_no_alarm(settings, shots):
    rho = 0.9 * random_state(3, seed=2, rank=1) + 0.1 * np.eye(8) / 8
    results = [ls.drift(merged(*[rho] * 3, settings=settings, shots=shots, seed=seed)) for seed in range(100)]
    assert sum(each.changed for each in results) <= 1
    assert 0.01 < np.mean([each.p_values[:9] < 0.05 for each in results]) < 0.07


def test_a_drifting_readout_that_is_calibrated_is_no_drift_of_the_state():
    rng, parts = np.random.default_rng(0), []
    for rate in (0.01, 0.12):
        readout = ReadoutCalibration.from_rates([rate, 0.02], [0.03, rate])
        parts.append(
            sample_paulis(pauli_table(BELL, readout), 9, 2000, rng, "fixed").with_calibration(readout)
        )
    assert not ls.drift(parts[0] + parts[1]).changed and ls.drift((parts[0] + parts[1]).raw()).changed


def test_a_large_register_and_cliffords():
    runs = [
        ls.run(ghz_circuit(12, noise), ls.CliffordSchedule(12, 1500), calibrate=False, seed=seed)
        for seed, noise in enumerate(("", "Z_ERROR(0.1)"))
    ]
    first, second = (ls.Dataset.from_settings(run.settings, run.bits) for run in runs)
    with pytest.warns(ls.LabshadowWarning, match=f"{CHANGED}.*fidelity is"):
        ls.fidelity(first + second, ghz_circuit(12))


class Wandering(Backend):
    """Its qubit turns further in each job."""

    name = "wandering"
    executions_per_chunk = 1000
    jobs = 0

    def sample(self, request):
        self.jobs += 1
        state = DenseState(np.array([np.cos(0.06 * self.jobs), np.sin(0.06 * self.jobs)]))
        return state.sample(request.settings, request.shots, np.random.default_rng(self.jobs))


def test_the_jobs_of_a_run_are_compared_and_shown_in_the_report(here, command):
    data = ls.run(
        QuantumCircuit(1),
        ls.PauliSchedule(1, 600, 20),
        Wandering(),
        calibrate=False,
        out="run",
        seed=1,
    )
    assert ls.drift(data).jobs == ((0, 1), (2, 3), (4, 5), (6, 7), (8, 8), (9, 9), (10, 10), (11, 11))
    for source in (data, "run"):
        with pytest.warns(ls.LabshadowWarning, match=CHANGED):
            ls.expectation(source, "X0")
    with warnings.catch_warnings(action="ignore"):
        assert command("report", "run", "-o", "Y0")[0] == 0
    page = (here / "run" / "report.html").read_text()
    assert CHANGED in page and 'alt="Drift of the state"' in page
