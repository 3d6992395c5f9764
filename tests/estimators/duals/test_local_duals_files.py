"""Saved local duals."""

import numpy as np
import pytest

import labshadow as ls
from duals_support import CORRELATED, ENERGY, draw, every_outcome, mean_of
from expected_warnings import may_warn
from labshadow.errors import OutputExistsError
from support import FIXTURES, random_state

RHO = random_state(3, seed=5)
VERSION_1 = FIXTURES / "local_duals_v1.npz"


def test_round_trip_with_runs_given_by_path(here):
    draw(RHO, 500, 1, None, CORRELATED).save("first")
    draw(RHO, 500, 2, None, CORRELATED).save("second")
    duals = ls.LocalDuals.fit("first", block_size=3)
    duals.save("duals.npz")
    loaded = ls.LocalDuals.load("duals.npz")
    assert loaded.blocks == duals.blocks
    assert (
        loaded.estimate("second", ENERGY).interval() == duals.estimate(ls.load("second"), ENERGY).interval()
    )
    with pytest.raises(ls.InputError, match="was fitted to"):
        loaded.estimate("first", ENERGY)
    with pytest.raises(OutputExistsError):
        duals.save("duals.npz")
    duals.save("duals.npz", overwrite=True)


@may_warn("No setting measured", "Too few hits")
def test_version_1_still_opens_is_unbiased_and_beats_canonical_duals():
    outcomes, weights = every_outcome(RHO)
    values, truth = ls.LocalDuals.load(VERSION_1).values(outcomes, ENERGY), mean_of(ENERGY, RHO)
    canonical = [ls.expectation(outcomes.select([row]), ENERGY).value for row in range(len(weights))]
    assert weights @ values == pytest.approx(truth, abs=1e-9)
    assert weights @ (values - truth) ** 2 < 0.9 * weights @ (np.array(canonical) - truth) ** 2


def test_other_and_damaged_files_are_refused(tmp_path):
    arrays = dict(np.load(VERSION_1))
    np.savez(tmp_path / "negative.npz", **arrays | {"state_0": -arrays["state_0"]})
    for path, message in [
        (tmp_path / "negative.npz", "not positive"),
        (FIXTURES / "tn_ice_v1.npz", "labshadow-local-duals"),
        (FIXTURES / "format_1" / "export.npz", "not a file of local duals"),
    ]:
        with pytest.raises(ls.InputError, match=message):
            ls.LocalDuals.load(path)
    with pytest.raises(ls.InputError, match="fitted up to qubit 2"):
        ls.LocalDuals.load(VERSION_1).values(draw(random_state(2, seed=1), 50, 1), "Z0")
