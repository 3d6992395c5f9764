"""A posterior gives the same answers after saving and loading, and a damaged file gives none."""

import json
from dataclasses import replace

import numpy as np
import pytest
import stim

import labshadow as ls
from expected_warnings import may_warn
from labshadow import _files
from labshadow.calibration import ReadoutCalibration
from labshadow.caveats import Caveat
from labshadow.errors import InputError, OutputExistsError
from support import FIXTURES

STATE = stim.Circuit("H 0 \n S 0 \n CX 0 1")
READOUT = ReadoutCalibration.from_rates([0.02, 0.05], [0.08, 0.03], shots=100)
FEW = {"draws": 20, "chains": 2}
CASES = {
    "quadrature": (ls.PauliSchedule(2, 30, twirl=True), ls.priors.Depolarized(STATE, 0.7), {}),
    "chains": (
        ls.ShallowSchedule(2, 30),
        ls.priors.TargetMixture([0.6, 0, 0, 0.8j], 0.9, ls.priors.HaarPure()),
        FEW,
    ),
    "observables": (
        ls.HaarSchedule(2, 30),
        ls.priors.HilbertSchmidt(2),
        {"likelihood": "observables", "observables": ["Z0 Z1 + 2", "X0"], **FEW},
    ),
    "sampler": (
        ls.POVMSchedule(ls.POVM.tetrahedron(), 2, 30),
        ls.priors.Sampler(lambda rng: np.diag(rng.dirichlet(np.ones(4)))),
        {"draws": 200},
    ),
}


def answers(posterior):
    estimates = [
        posterior.fidelity(STATE),
        posterior.purity([1]),
        *map(posterior.expectation, ("Z0 Z1", "Y1")),
    ]
    return [(each.value, each.stderr, *each.interval()) for each in estimates], [
        each.notes for each in estimates
    ]


@may_warn(
    "The chains have not converged",
    "The posterior has not converged",
    "The observable-oriented",
    "The prior is doing the work",
    "Too few hits",
)
@pytest.mark.parametrize("case", CASES)
def test_a_loaded_posterior_answers_alike(case, tmp_path):
    schedule, prior, options = CASES[case]
    data = ls.run(STATE, schedule, seed=1)
    (data if case == "sampler" else data.with_calibration(READOUT)).save(tmp_path / "run")
    posterior = ls.posterior(tmp_path / "run", prior, seed=1, **options)
    posterior.save(tmp_path / "posterior.npz")
    loaded = ls.Posterior.load(tmp_path / "posterior.npz")
    (numbers, notes), (expected, expected_notes) = answers(loaded), answers(posterior)
    np.testing.assert_allclose(numbers, expected, atol=1e-12)
    assert (repr(loaded), notes) == (repr(posterior), expected_notes)
    if case == "sampler":
        with pytest.raises(InputError, match="by name only"):
            loaded.prior.sample(2)
    else:
        np.testing.assert_allclose(loaded.prior.sample(2, seed=1), prior.sample(2, seed=1), atol=1e-12)


def test_a_version_1_file_gives_the_exact_posterior_mean():
    """Nine zeros and a one in Z, under Depolarized(|0>): the density of <Z> = a is (1 + a)**9 (1 - a)."""
    density = np.polynomial.Polynomial([1, 1]) ** 9 * np.polynomial.Polynomial([1, -1])
    truth = (density * np.polynomial.Polynomial([0, 1])).integ()(1) / density.integ()(1)
    assert ls.Posterior.load(FIXTURES / "posterior_v1.npz").expectation("Z0").value == pytest.approx(truth)


def test_files_are_guarded(tmp_path):
    posterior, path = ls.Posterior.load(FIXTURES / "posterior_v1.npz"), tmp_path / "posterior.npz"
    posterior.save(path)
    with pytest.raises(OutputExistsError):
        posterior.save(path)
    posterior.save(path, overwrite=True)
    arrays = dict(np.load(path))
    future = json.dumps({**json.loads(arrays["record"].tobytes()), "format_version": 2})
    damages = {
        "version 2": {"record": np.frombuffer(future.encode(), np.uint8)},
        "its weights": {"weights": arrays["weights"] * np.nan},
        "its target weights": {"target_weights": arrays["target_weights"][1:]},
    }
    for message, change in damages.items():
        path.write_bytes(_files.pack_arrays(arrays | change))
        with pytest.raises(InputError, match=message):
            ls.Posterior.load(path)
    posterior.data.export(tmp_path / "data.npz")
    with pytest.raises(InputError, match="not a saved posterior"):
        ls.Posterior.load(tmp_path / "data.npz")


@pytest.mark.parametrize(
    ("stored", "code"),
    [
        ({}, "prior-conflict"),
        ({"note_codes": None}, "recorded"),
        ({"note_codes": ["of-a-later-release"]}, "recorded"),
    ],
)
def test_notes_keep_the_codes_that_were_stored(stored, code, tmp_path):
    posterior, path = ls.Posterior.load(FIXTURES / "posterior_v1.npz"), tmp_path / "posterior.npz"
    replace(posterior, notes=(Caveat("prior-conflict", "Widen it."),)).save(path)
    arrays = dict(np.load(path))
    record = {
        k: v for k, v in (json.loads(arrays["record"].tobytes()) | stored).items() if v or k != "note_codes"
    }
    path.write_bytes(
        _files.pack_arrays(arrays | {"record": np.frombuffer(json.dumps(record).encode(), np.uint8)})
    )
    assert [(note, note.code) for note in ls.Posterior.load(path).notes] == [("Widen it.", code)]
