"""Published experiments and tables. The data are their authors'; see docs/figures.md."""

import ast
import csv
import json
import re
import sys

import numpy as np
import pytest
from scipy.io import loadmat

import labshadow as ls
from expected_warnings import may_warn
from support import REFERENCE_DATA, ROOT, bits_of, needs_reference_data

pytestmark = needs_reference_data
IONS = REFERENCE_DATA / "brydges2019_ions"
# At 0 ms each ion scatters about the best single state three times as much as its shots explain.
ions_scatter = may_warn("The estimate may not hold")


def ion_data(time):
    stored = loadmat(IONS / f"unitaries_10_T_{time}_flr_1.mat")
    unitaries = np.array([list(row) for row in stored["unitaries"]])
    data = ls.Dataset.from_unitaries(unitaries, bits_of(stored[f"qstates{time}"].astype(int), 10)[..., ::-1])
    return data, json.loads((IONS / "reference.json").read_text())[f"t={time}ms"]


@ions_scatter
@pytest.mark.parametrize("time", [0, 5])
def test_ion_entropies_match_the_published_digits(time):
    data, reference = ion_data(time)
    for line in (IONS / f"RenyiEntropy_T_{time}ms.csv").read_text().splitlines()[1:11]:
        size, value, error = line.split()[:3]
        entropy = ls.renyi_entropy(data, range(int(size)), "hamming")
        for printed, ours in ((value, entropy.value), (error, entropy.stderr)):
            assert f"{ours:.{len(printed.split('.')[1])}f}" == printed
        assert entropy.purity.value == pytest.approx(reference["purity_hamming"][int(size) - 1], abs=1e-10)
    assert ls.expectation(data, [f"Z{q}" for q in range(10)]).value == pytest.approx(reference["Z"], abs=1e-8)


@ions_scatter
def test_both_ion_times_give_their_published_entropies_from_one_call():
    series = ls.Series([ion_data(time)[0] for time in (0, 5)], {"t": [0, 5]})
    entropy = ls.renyi_entropy(series, [range(size) for size in range(1, 11)], "hamming")
    assert entropy.value.shape == (2, 10) and entropy.coordinates["t"].tolist() == [0, 5]
    for row, time in enumerate((0, 5)):
        for column, line in enumerate((IONS / f"RenyiEntropy_T_{time}ms.csv").read_text().splitlines()[1:11]):
            for printed, ours in zip(line.split()[1:3], (entropy.value, entropy.stderr), strict=True):
                assert f"{ours[row, column]:.{len(printed.split('.')[1])}f}" == printed


@ions_scatter
@may_warn("Too few", "The shots give only")
@pytest.mark.slow
def test_the_ions_at_5_ms_do_not_factorize_and_those_at_0_ms_do():
    with pytest.warns(ls.LabshadowWarning, match="depends on the block size"):
        assert ls.purity(ion_data(5)[0], method="factorized", block=2).value == pytest.approx(0.02, abs=0.01)
    with pytest.warns(ls.LabshadowWarning, match="depends on the block size"):
        ls.purity(ion_data(5)[0], method="factorized")
    assert 0.5 < ls.purity(ion_data(0)[0], method="factorized").value < 1.2


@ions_scatter
@pytest.mark.parametrize("time", [0, 5])
def test_ion_shadow_purities_and_batch_moments(time):
    data, reference = ion_data(time)
    for size in range(1, 6):
        assert ls.purity(data, range(size), "shadow").value == pytest.approx(
            reference["purity_shadow"][size - 1], abs=1e-8
        )
        moments = [
            ls.trace_moment(data.select(slice(6 * 83)), range(size), order, batches=6).value
            for order in (2, 3, 4)
        ]
        assert moments == pytest.approx(reference["batch6_moments_2_3_4"][size - 1], abs=1e-8)


@ions_scatter
@pytest.mark.parametrize(("time", "purity", "within"), [(0, 0.80232, 0.79843), (5, 0.17394, 0.17524)])
def test_the_ions_conserve_their_charge(time, purity, within):
    data, charges = ion_data(time)[0], np.bitwise_count(np.arange(16))
    same = charges[:, None] == charges
    found = ls.polynomial(data, lambda a, b: [np.vdot(a, b), np.vdot(a, same * b)], range(4))
    asymmetry = ls.entanglement_asymmetry(data, range(4))
    print(found, asymmetry)
    assert np.all(np.abs(found.value - [purity, within]) < found.stderr)
    assert abs(asymmetry.value - np.log2(purity / within)) < asymmetry.stderr
    assert asymmetry.interval()[0] < 0 < asymmetry.interval()[1] < 0.15


@may_warn("The estimate may not hold")  # this device's qubits read differently as the others' bases change
def test_rigetti_purities_match_the_unbiased_row(monkeypatch):
    for level in ("DISAGREEMENT_LEVEL", "MOST_DISAGREEMENT_LEVEL"):  # compare within shot noise alone
        monkeypatch.setattr(f"labshadow.estimators.propagation.scatter.{level}", 0)
    folder = REFERENCE_DATA / "demarty2024_rigetti"
    reference, seen = json.loads((folder / "reference.json").read_text()), {}
    with next(folder.glob("*.csv")).open(encoding="utf-8-sig") as file:
        for depth, *cells in list(csv.reader(file))[1:]:
            pairs = [ast.literal_eval(re.sub(r"array", "", cell)) for cell in cells]
            counts = {"".join("XYZ"[b] for b in basis[::-1]): table for basis, table in pairs}
            seen.setdefault(depth, []).append(ls.purity(ls.Dataset.from_counts(counts)))
    for depth in ("0", "1", "2", "3", "15"):
        for ours, theirs in zip(seen[depth], reference[depth]["purity_fixed_design"], strict=True):
            assert abs(ours.value - theirs) < ours.stderr < 0.02


@may_warn("Read as RandomMeas")
def test_randommeas_sample_against_the_textbook_formula():
    (file,) = (REFERENCE_DATA / "randommeas_format").glob("*.npz")
    stored = np.load(file)
    rows = np.take_along_axis(
        stored["local_unitaries"][:, 0], stored["measurement_results"][:, :, :1].astype(int) - 1, 1
    )
    expected = 3 * np.einsum("ski,ij,skj->sk", rows, [[0, -1j], [1j, 0]], rows.conj()).real.mean()
    assert ls.expectation(ls.load(file), "Y0").value == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("name", ["H2 (4)", "H2 (8)", "LiH"])
def test_locally_biased_variances(name, monkeypatch):
    monkeypatch.setattr(sys, "path", [str(ROOT / "benchmarks"), *sys.path])
    import molecules

    folder = REFERENCE_DATA / "molecular_hamiltonians"
    reference = json.loads((folder / "reference.json").read_text())[molecules.FILES[name][:-4]]
    hamiltonian = molecules.read_hamiltonian(folder, name)
    (from_file,) = ls.read_observables(folder / molecules.FILES[name]).values()
    schedule = ls.LocallyBiasedSchedule(from_file, hamiltonian.num_qubits)
    variance = molecules.exact_variance(
        hamiltonian, molecules.ground_state(hamiltonian)[1], schedule.probabilities
    )
    assert variance == pytest.approx(reference["published_variance_lbcs"], rel=0.01)
