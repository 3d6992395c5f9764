"""The exact enumeration that the other tests of duals take as the truth."""

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp

from duals_support import BIAS, CORRELATED, dense_effects, every_outcome, least_variance
from expected_warnings import may_warn
from support import random_state


@may_warn("These bases do not look")
def test_the_enumeration_agrees_with_borns_rule_and_the_shadow_formula():
    rho = random_state(3, seed=1)
    _, weights = every_outcome(rho, BIAS, CORRELATED)
    assert np.einsum("kij,ji->k", dense_effects(3, BIAS, CORRELATED), rho).real == pytest.approx(weights)
    assert least_variance(np.eye(8) / 8, SparsePauliOp("XYZ")) == pytest.approx(27)
