"""Saved TN-ICE estimators, from Python and from the command line."""

import json

import numpy as np
import pytest

import labshadow as ls
from duals_support import CORRELATED, ENERGY, draw, every_outcome, mean_of
from expected_warnings import may_warn
from labshadow.errors import InputError, OutputExistsError
from support import FIXTURES, READOUT, exact_value, lopsided_circuit, random_state

RHO = random_state(3, seed=5)
VERSION_1 = FIXTURES / "tn_ice_v1.npz"


@may_warn("With no gain")
@pytest.mark.parametrize("fell_back", [False, True])
def test_round_trip(tmp_path, fell_back):
    data = draw(RHO, 60, 1, None, CORRELATED)
    estimator = ls.TNICE.fit(data, ENERGY) if fell_back else ls.TNICE.from_state(lopsided_circuit(), ENERGY)
    assert estimator.fell_back == fell_back
    estimator.save(tmp_path / "energy.npz")
    loaded, (outcomes, _) = ls.TNICE.load(tmp_path / "energy.npz"), every_outcome(RHO, None, READOUT)
    assert loaded.values(outcomes) == pytest.approx(estimator.values(outcomes), abs=1e-12)
    assert (repr(loaded), loaded.variances) == (repr(estimator), estimator.variances)
    with pytest.raises(OutputExistsError):
        estimator.save(tmp_path / "energy.npz")


def test_version_1_still_opens_and_is_unbiased():
    estimator, (outcomes, weights) = ls.TNICE.load(VERSION_1), every_outcome(RHO)
    assert weights @ estimator.values(outcomes) == pytest.approx(mean_of(ENERGY, RHO), abs=1e-9)


def changed_copy(folder, name, change):
    arrays = dict(np.load(VERSION_1))
    if name == "record":
        text = json.dumps(json.loads(arrays[name].tobytes()) | change)
        arrays[name] = np.frombuffer(text.encode(), np.uint8)
    else:
        arrays[name] = change(arrays[name])
    np.savez(folder / "changed.npz", **arrays)
    return folder / "changed.npz"


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("record", {"format_version": 2}, "Upgrade"),
        ("record", {"sites": [[0], [1], [7]]}, "damaged"),
        ("record", {"blocks": [[0], [0], [1]]}, "damaged"),
        ("coefficients_1", lambda array: array[1:], "bonds do not match"),
        ("coefficients_1", lambda array: array * np.nan, "not finite"),
        ("effects_0", lambda array: array[:, :3], "wrong shape"),
        ("state_0", lambda array: array + 2, "not positive"),
        ("terms", lambda array: array + 4, "Pauli terms"),
    ],
)
def test_damage_is_named(tmp_path, name, change, message):
    with pytest.raises(InputError, match=message):
        ls.TNICE.load(changed_copy(tmp_path, name, change))


def test_changed_coefficients_show_in_the_reconstruction_error(tmp_path):
    changed = ls.TNICE.load(changed_copy(tmp_path, "coefficients_0", lambda array: 1.01 * array))
    traceless = ENERGY.to_matrix() + 1.5 * np.eye(8)
    assert changed.reconstruction_error == pytest.approx(0.01 * np.linalg.norm(traceless))


def test_other_files_are_refused(tmp_path):
    np.savez(tmp_path / "other.npz", bits=np.zeros(3))
    (tmp_path / "cut.npz").write_bytes(VERSION_1.read_bytes()[:500])
    for name in ("other.npz", "cut.npz", "absent.npz"):
        with pytest.raises(InputError, match=name):
            ls.TNICE.load(tmp_path / name)


def test_fit_then_apply_on_the_command_line(command, here):
    for seed in (1, 2):
        draw(RHO, 5000, seed, None, READOUT).save(f"run{seed}")
    (here / "energy.csv").write_text("pauli,coefficient\nZ0 Z1,0.5\nX0 Y2,-1\n")
    truth = 0.5 * exact_value(RHO, "Z0 Z1") - exact_value(RHO, "X0 Y2")
    fitting = ["tn-ice", "fit", "run1", "--observables", "energy.csv", "--sweeps", 3, "--out", "e.npz"]
    facts = json.loads(command(*fitting, "--json")[1])
    assert facts["variances"]["local_duals"] <= facts["variances"]["canonical"]
    applying = ["tn-ice", "apply", "e.npz", "run2", "--bounds"]
    (record,) = json.loads(command(*applying, "--json")[1])["estimates"]
    assert record["name"] == "energy"
    assert abs(record["value"] - truth) < 4 * record["stderr"]
    assert 4 * record["stderr"] < record["chebyshev_radius"] < record["median_of_means_radius"]
    assert "Chebyshev" in command(*applying)[1]
    assert "held-out variance" in command("tn-ice", "fit", "run1", "-o", "Z0", "--out", "z.npz")[1]
    refusals = {
        "was fitted to": ["tn-ice", "apply", "e.npz", "run1"],
        "already exists": fitting,
        "exactly one": ["tn-ice", "fit", "run1", "--out", "none.npz"],
    }
    for message, arguments in refusals.items():
        status, _, errors = command(*arguments)
        assert status != 0
        assert message in errors


@pytest.mark.parametrize("method", ["local_duals", "tn_ice"])
def test_the_estimate_command_cross_fits(command, method):
    draw(RHO, 2000, 3, None, READOUT).save("run")
    _, output, _ = command("estimate", "run", "-o", "X0 Y2", "--method", method, "--json")
    (record,) = json.loads(output)["estimates"]
    assert record["method"] == method
    assert abs(record["value"] - exact_value(RHO, "X0 Y2")) < 4 * record["stderr"] < 0.5
