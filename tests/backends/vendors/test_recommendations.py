"""Shots per setting, against exact variances."""

import functools
import itertools
import json

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix

import labshadow as ls
from expected_warnings import may_warn
from labshadow.backends import Terms
from labshadow.calibration import ReadoutCalibration
from support import exact_value, lopsided_circuit

RHO = DensityMatrix(lopsided_circuit(2)).data
PRICES = Terms(price_per_circuit=0.3, price_per_shot=0.001)


@functools.cache
def pilot(settings=20_000, shots=10):
    return ls.run(lopsided_circuit(2), ls.PauliSchedule(2, settings, shots), seed=1)


def exact_parts(label):
    mean, rate = exact_value(RHO, label), 3 ** len(label.split())
    return (rate - 1) * mean**2, rate * (1 - mean**2)


@pytest.mark.parametrize("size", [(20_000, 10), (200_000, 1)])
def test_single_paulis(size):
    labels = ["Z0", "Z0 Z1", "Y1"]
    advice = ls.recommend_shots(pilot(*size), labels, PRICES)
    between, within = np.transpose([exact_parts(label) for label in labels])
    assert advice.between == pytest.approx(between, rel=0.1, abs=0.02)
    assert advice.within == pytest.approx(within, rel=0.05)
    merits = [max(between + within / shots) * PRICES.price(1, shots) for shots in range(1, 500)]
    assert merits[advice.shots - 1] < 1.02 * min(merits)
    alone = ls.recommend_shots(pilot(*size), "Z0", PRICES)
    assert alone.shots == pytest.approx(np.sqrt(within[0] * 300 / between[0]), rel=0.1)


def test_a_sum_keeps_its_covariances():
    z0, z1, zz = (exact_value(RHO, label) for label in ("Z0", "Z1", "Z0 Z1"))
    hits = np.array(list(itertools.product([1, 0, 0], repeat=2)))
    means = 3 * hits @ [z0, -2 * z1]
    squares = 9 * (hits @ [1, 4] - 4 * hits.prod(axis=1) * zz)
    advice = ls.recommend_shots(pilot(), "Z0 - 2 Z1 + 5", PRICES)
    assert [*advice.between, *advice.within] == pytest.approx(
        [means.var(), np.mean(squares - means**2)], rel=0.05
    )


def test_the_advice_gives_the_precision_with_noisy_readout():
    readout = ReadoutCalibration.from_rates([0.1, 0.1], [0.2, 0.15])

    def run(settings, shots):
        return ls.run(
            lopsided_circuit(2),
            ls.HaarSchedule(2, settings, shots),
            "statevector",
            readout,
            seed=2,
            readout=readout,
        )

    advice = ls.recommend_shots(run(4000, 10), "Z0 Z1", PRICES, precision=0.02)
    assert ls.expectation(run(advice.settings, advice.shots), "Z0 Z1").stderr == pytest.approx(0.02, rel=0.1)


def test_ranges_job_prices_and_budgets():
    advise = functools.partial(ls.recommend_shots, pilot(), "Z0", PRICES)
    assert [advise(min_shots=100).shots, advise(max_shots=5).shots, advise(price_per_circuit=0).shots] == [
        100,
        5,
        1,
    ]
    assert advise(price_per_circuit=0, price_per_job=3, circuits_per_job=10).shots == advise().shots
    bought = advise(budget=100)
    assert bought.cost <= 100 < PRICES.price(bought.settings + 1, bought.shots)
    assert advise(precision=bought.stderr * 1.000001).settings == bought.settings


def test_a_mean_of_zero_does_not_ask_for_endless_shots():
    for seed in range(5):
        data = ls.run(QuantumCircuit(1), ls.PauliSchedule(1, 300, 10), "statevector", seed=seed)
        assert 50 < ls.recommend_shots(data, "X0", PRICES).shots < 300


@may_warn("No setting measured", "Too few hits")
def test_refusals():
    fixed = ls.run(lopsided_circuit(2), ls.AllBasesSchedule(2, 10))
    for arguments, options, message in [
        ((pilot(), "Z0", "statevector"), {}, "none is known"),
        ((pilot(), "Z0"), {"price_per_circuit": 1}, "Give max_shots"),
        ((pilot(), "Z0", PRICES), {"budget": 0.4}, "does not buy"),
        ((pilot(), "Z0", PRICES), {"precision": 0}, "above 0"),
        ((pilot(), "II", PRICES), {}, "constants"),
        ((fixed, "Z0", PRICES), {}, "not drawn at random"),
        ((pilot(200, 1), "Z0 + X1", PRICES), {}, "several shots"),
        ((pilot(2, 10), ["X0", "Y0", "Z0"], PRICES), {}, "more settings"),
    ]:
        with pytest.raises(ls.LabshadowError, match=message):
            ls.recommend_shots(*arguments, **options)


def test_a_dry_run_shows_the_advice(command, here):
    pilot().save("pilot")
    (here / "state.stim").write_text("H 0 1")
    line = ["run", "state.stim", "--pilot", "pilot", "--terms", "price-per-circuit=0.3,price-per-shot=0.001"]
    _, output, errors = command(*line, "--dry-run", "--observable", "Z0", "--json")
    expected, summary = ls.recommend_shots(pilot(), "Z0", PRICES, budget=301), json.loads(output)
    assert str(expected) in errors and summary["recommendation"]["settings"] == expected.settings
    assert "both a pilot and observables" in command(*line, "--dry-run")[2]
    assert "not drawn like" in command(*line, "--dry-run", "--observable", "Z0", "--schedule", "haar")[2]
    assert "Add --dry-run" in command(*line, "--observable", "Z0")[2]
