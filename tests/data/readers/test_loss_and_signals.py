"""Every way in gives back the losses and signals that went in, or refuses."""

import io
import json
from pathlib import Path

import numpy as np
import pytest
import stim
import xarray as xr
from qiskit.primitives import DataBin, PrimitiveResult, SamplerPubResult
from qiskit.result import Result
from scipy.io import savemat

import labshadow as ls
from labshadow.calibration import ReadoutCalibration
from labshadow.measurements.ensembles.pauli import PAULI_ROTATIONS

pytestmark = pytest.mark.filterwarnings("ignore::labshadow.errors.LabshadowWarning")
RNG = np.random.default_rng(5)
LABELS = ["XZY", "ZZX", "YXZ", "ZYY"]
BASES = np.array([["XYZ".index(letter) for letter in label] for label in LABELS])
DIGITS = RNG.choice(3, (4, 6, 3), p=[0.45, 0.4, 0.15])
LOST, BITS = DIGITS == 2, DIGITS % 2
MASKED = np.ma.array(np.where(LOST, 1, BITS), mask=LOST)
SHOTS = [(label, "".join(map(str, shot))) for label, own in zip(LABELS, DIGITS, strict=True) for shot in own]
MEMORY = {label: [shot for own, shot in SHOTS if own == label] for label in LABELS}
COUNTS = {label: {shot: own.count(shot) for shot in own} for label, own in MEMORY.items()}


def iq(bits):
    """Each qubit has clouds of its own, which do not meet."""
    noise = RNG.normal(0, 0.05, (*bits.shape, 2)) @ [1, 1j]
    return (bits + noise) * np.exp(2j * np.arange(3)) + np.arange(3)


PREPARED = RNG.integers(2, size=(400, 3))
DETECTOR, POINTS = ReadoutCalibration.from_signals(PREPARED, iq(PREPARED)), iq(BITS)
GAPS = np.where(LOST, np.nan, POINTS)


def shots_of(data):
    bases = np.repeat(data.settings.bases, data.shots_per_setting, axis=0)
    assert not (data.shot_bits & data.lost).any()
    digits = data.shot_bits + 2 * data.lost
    return sorted(
        ("".join("XYZ"[basis] for basis in own), "".join(map(str, shot)))
        for own, shot in zip(bases, digits, strict=True)
    )


def assert_signals(data, lost=LOST):
    assert np.array_equal(data.lost, np.broadcast_to(lost, BITS.shape).reshape(-1, 3))
    assert np.array_equal(data.signals, np.where(lost, 0, POINTS).reshape(-1, 3))
    assert np.array_equal(data.bits, BITS) and data.calibration.clouds


def saved(save, **arrays):
    save(buffer := io.BytesIO(), **arrays)
    return buffer.getvalue()


def table(header, row):
    return "\n".join([header, *(row(*each) for each in SHOTS)])


def test_every_constructor_keeps_lost_qubits():
    flat, strings = np.repeat(BASES, 6, axis=0), tuple(map(list, zip(*SHOTS, strict=True)))
    built = [
        ls.Dataset.from_counts(COUNTS, bit_order="left", lost=2),
        ls.Dataset.from_mitiq(strings[1], strings[0], "fixed", lost=2),
        ls.Dataset.from_mitiq(np.array([1, -1, 0])[DIGITS].reshape(-1, 3), strings[0], "fixed", lost=0),
    ]
    for values, lost in ((DIGITS, 2), (MASKED, None), (np.where(LOST, np.nan, BITS), np.nan)):
        built.append(ls.Dataset.from_unitaries(PAULI_ROTATIONS[BASES], values, "fixed", lost=lost))
        built.append(ls.Dataset.from_pennylane(values.reshape(-1, 3), flat, "fixed", lost=lost))
    assert [shots_of(data) for data in built] == [sorted(SHOTS)] * len(built)
    cliffords = [stim.Tableau.random(3) for _ in range(4)]
    assert np.array_equal(ls.Dataset.from_cliffords(cliffords, MASKED).lost, LOST.reshape(-1, 3))
    assert ls.Dataset.from_mitiq(["11"], ["ZZ"]).shot_bits.tolist() == [[1, 1]]


def test_local_cliffords_keep_their_signs_for_the_detector():
    gates = [stim.Tableau.from_named_gate(name) for name in ("I", "X")]
    flips = RNG.integers(2, size=(200, 3))
    cliffords = [gates[a] + gates[b] + gates[c] for a, b, c in flips]
    lost = RNG.random(flips.shape) < 0.1
    data = ls.Dataset.from_cliffords(cliffords, np.ma.array(iq(flips), mask=lost), calibration=DETECTOR)
    assert not data.shot_bits.any() and np.array_equal(data.lost, lost)
    assert not data.with_calibration(DETECTOR).shot_bits.any()


OUTCOMES = sorted({shot for _, shot in SHOTS})
FILES = {
    "npz": saved(np.savez, bits=DIGITS, bases=BASES),
    "counted arrays": saved(np.savez, bits=DIGITS.reshape(-1, 3), bases=BASES.repeat(6, 0), counts=[1] * 24),
    "npy": saved(np.save, arr=np.array([DIGITS.reshape(-1, 3), BASES.repeat(6, 0)])),
    "eigenvalues": saved(savemat, mdict={"bits": np.array([1, -1, 2])[DIGITS], "bases": BASES + 1}),
    "JSON arrays": {"bits": DIGITS.tolist(), "bases": BASES.tolist()},
    "JSON counts": COUNTS,
    "JSON records": [{"basis": label, "counts": own} for label, own in COUNTS.items()],
    "JSON pairs": [[label, own] for label, own in COUNTS.items()],
    "JSON memory": [{"basis": label, "memory": own} for label, own in MEMORY.items()],
    "JSON lists": [{"basis": label, "bits": list(map(int, shot))} for label, shot in SHOTS],
    "Mitiq": [[shot for _, shot in SHOTS], [label for label, _ in SHOTS]],
    "lines": table("basis,bitstring", "{},{}".format),
    "cells": table("basis,q0,q1,q2", lambda label, shot: ",".join([label, *shot])),
    "printed": "\n".join(["basis,counts", *(f'{label},"{own}"' for label, own in COUNTS.items())]),
    "wide": "\n".join(
        [",".join(["basis", *OUTCOMES])]
        + [",".join([label, *(str(own.get(each, 0)) for each in OUTCOMES)]) for label, own in COUNTS.items()]
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_files_hold_lost_qubits_only_when_told(read, name):
    assert shots_of(read(FILES[name], lost=2, bit_order="left", design="fixed")[0]) == sorted(SHOTS)
    with pytest.raises(ls.InputError, match="--columns" if name in ("JSON memory", "printed") else "lost=2"):
        read(FILES[name], bit_order="left", design="fixed")


@pytest.mark.parametrize("cells", [("0", "1", "-1"), ("1", "-1", "0"), ("0", "1", "NaN")])
def test_any_number_marks_a_lost_cell(read, cells):
    text = table("basis,q0,q1,q2", lambda label, shot: ",".join([label, *(cells[int(d)] for d in shot)]))
    assert shots_of(read(text, lost=float(cells[2]), bit_order="left")[0]) == sorted(SHOTS)


@pytest.mark.parametrize(
    ("content", "lost", "message"),
    [
        ("2\nZ 1 X -1\nZ 1 Y 1", 2, "does not apply"),
        (FILES["lines"], -1, "digit from 2 to 9"),
        (FILES["lines"], 3, "zeros and ones"),
        (FILES["cells"], 3, "zeros and ones"),
        (FILES["npz"], "2", "must be the number"),
        (saved(np.savez, bits=BITS, bases=BASES), 0, "one of the two bits"),
        ("basis,q0\nZ,0\nZ,1", 1, "one of the two bits"),
        ("XZ,0,1\nXZ,1,2", 2, "bits or counts"),
        ("basis,0,1,2,3\nZZ,5,6,7,8", 2, "decimal"),
    ],
    ids=range(9),
)
def test_a_loss_that_cannot_be_read_is_refused(read, content, lost, message):
    with pytest.raises(ls.InputError, match=message):
        read(content, lost=lost)


def test_xarray_in_any_order():
    letters = np.array(list("XYZ"))[BASES]
    plain = xr.DataArray(np.where(LOST, np.nan, BITS), dims=("setting", "shot", "qubit"))
    array = plain.assign_coords(basis=("setting", LABELS))
    given = [
        (array, {}),
        (plain.assign_coords(bases=(("qubit", "setting"), letters.T), qubit=["q0", "q1", "q2"]), {}),
        (plain.assign_coords(axis=(("setting", "qubit"), BASES)), {"bases": "axis"}),
        (plain.assign_coords(setting=LABELS), {}),
        (plain, {"bases": [label[::-1] for label in LABELS], "bit_order": "right"}),
        (plain, {"bases": xr.DataArray(BASES.T, dims=("qubit", "setting"))}),
    ]
    for each, options in given:
        data = ls.Dataset.from_xarray(
            each.transpose("qubit", "setting", "shot"), "fixed", lost=np.nan, **options
        )
        assert shots_of(data) == sorted(SHOTS)
    assert shots_of(ls.Dataset.from_xarray(array.isel(shot=0), lost=np.nan)) == sorted(SHOTS[::6])
    assert_signals(ls.Dataset.from_xarray(array.copy(data=GAPS).T, lost=np.nan, calibration=DETECTOR))
    with pytest.warns(ls.LabshadowWarning, match="'t'.* not used"):
        ls.Dataset.from_xarray(array.assign_coords(t=("setting", range(4))), "fixed", lost=np.nan)
    refused = {
        "lost=": array,
        "sortby": array.assign_coords(qubit=[2, 1, 0]),
        "drop_vars": array.assign_coords(qubit=["left", "middle", "right"]),
        "sel": array.expand_dims(t=2),
        "no coordinate": plain,
        "DataArray": array.to_dataset(name="bits"),
        "detector": array.copy(data=POINTS),
    }
    for message, each in refused.items():
        with pytest.raises(ls.InputError, match=message):
            ls.Dataset.from_xarray(each)


def test_a_detector_from_xarray():
    arrays = [xr.DataArray(each, dims=("shot", "qubit")) for each in (PREPARED, iq(PREPARED))]
    found = ReadoutCalibration.from_signals(arrays[0], arrays[1].T)
    assert found.clouds == ReadoutCalibration.from_signals(*(each.values for each in arrays)).clouds


def sampled(arrays):
    return PrimitiveResult(
        SamplerPubResult(DataBin(meas=each, shape=()), {"circuit_metadata": {"basis": label[::-1]}})
        for each, label in zip(arrays, LABELS, strict=True)
    )


def old_result(memories, kind="single"):
    about = {"shots": 6, "success": True, "meas_level": 1, "meas_return": kind}
    results = [
        about
        | {
            "data": {"memory": own.tolist()},
            "header": {"memory_slots": 3, "metadata": {"basis": label[::-1]}},
        }
        for own, label in zip(memories, LABELS, strict=True)
    ]
    return {"backend_name": "lab", "backend_version": "1", "job_id": "j", "success": True, "results": results}


PAIRS = np.stack([POINTS.real, POINTS.imag], -1)


def test_kerneled_results(read):
    for arrays in (POINTS, PAIRS):
        assert_signals(ls.Dataset.from_sampler(sampled(arrays), BASES, calibration=DETECTOR), False)
        with pytest.raises(ls.InputError, match="averaged"):
            ls.Dataset.from_sampler(sampled(arrays.mean(1)), BASES, calibration=DETECTOR)
    swept = PrimitiveResult([SamplerPubResult(DataBin(meas=GAPS, shape=(4,)))])
    assert_signals(ls.Dataset.from_sampler(swept, BASES, lost=np.nan, calibration=DETECTOR))
    with pytest.raises(ls.InputError, match="averaged"):
        ls.Dataset.from_sampler(SamplerPubResult(DataBin(meas=POINTS.mean(1), shape=(4,))), BASES)
    with pytest.raises(ls.InputError, match="from_signals"):
        ls.Dataset.from_sampler(sampled(POINTS), BASES)
    result = old_result(PAIRS)
    for data in (
        read(result, calibration=DETECTOR)[0],
        ls.load(Result.from_dict(result), calibration=DETECTOR),
    ):
        assert_signals(data, False)
        assert np.array_equal(data.settings.bases, BASES)
    with pytest.raises(ls.InputError, match="from_signals"):
        read(result)
    with pytest.raises(ls.InputError, match=r"averaged IQ values.*single shots"):
        read(old_result(PAIRS.mean(1), "avg"), calibration=DETECTOR)
    encoder = pytest.importorskip("qiskit_ibm_runtime").RuntimeEncoder
    for each in (sampled(POINTS), Result.from_dict(result)):
        assert_signals(read(json.dumps(each, cls=encoder), calibration=DETECTOR)[0], False)


def test_files_of_signals_and_our_own_formats(read):
    content = saved(np.savez, signals=GAPS, bases=BASES)
    assert_signals(data := read(content, calibration=DETECTOR, lost=np.nan)[0])
    for options, message in (({}, "from_signals"), ({"calibration": DETECTOR}, "nan")):
        with pytest.raises(ls.InputError, match=message):
            read(content, **options)
    series = ls.Series([data, data], {"t": [0, 1]})
    data.save("run"), data.export("one.npz"), series.save("runs"), series.export("both.npz")
    for back in (ls.load("run"), ls.load("one.npz"), *ls.load("runs"), *ls.load("both.npz")):
        assert_signals(back)
    for path in ("run", "one.npz"):
        with pytest.raises(ls.InputError, match="does not apply"):
            ls.load(path, lost=2)


def test_bits_are_not_taken_for_voltages(read):
    volts = ReadoutCalibration.from_signals(PREPARED, RNG.normal(5 * PREPARED - 9))
    with pytest.raises(ls.InputError, match="all 0 or 1"):
        ls.Dataset.from_paulis(BASES, BITS, calibration=volts)
    photons = ReadoutCalibration.from_signals(PREPARED, RNG.poisson(1 + 9 * PREPARED))
    with pytest.raises(ls.InputError, match="a count that"):
        ls.Dataset.from_paulis(BASES, DIGITS, lost=2, calibration=photons)
    assert shots_of(read(FILES["lines"], lost=2, bit_order="left", calibration=volts)[0]) == sorted(SHOTS)


def test_ingest_undoes_the_twirl_around_losses_and_signals(here):
    def exported(name):
        return ls.export_schedule(ls.PauliSchedule(3, 4, 6, twirl=True), name, seed=3)

    flips = ls.ingest(exported("first"), 0 * BITS).bits
    assert flips[LOST].any()
    read = np.where(LOST, 2, BITS ^ flips)
    counts = [
        {"".join(map(str, shot[::-1])): int((own == shot).all(1).sum()) for shot in own} for own in read
    ]
    np.save("read.npy", read)
    labelled = xr.DataArray(read, dims=("setting", "shot", "qubit")).T
    for number, (outcomes, lost) in enumerate(
        [(read, 2), (np.ma.masked_equal(read, 2), None), ("read.npy", 2), (labelled, 2), (counts, 2)]
    ):
        data = ls.ingest(exported(f"run{number}"), outcomes, lost=lost)
        digits = data.bits.filled(2).tolist()
        assert list(map(sorted, digits)) == list(map(sorted, DIGITS.tolist()))
    run, signals = exported("signals"), iq(read % 2)
    for outcomes, options in ((signals, {}), (signals[:, :, :2], {"calibration": DETECTOR})):
        with pytest.raises(ls.InputError):
            ls.ingest(run, outcomes, **options)
    data = ls.ingest(run, np.ma.array(signals, mask=LOST), calibration=DETECTOR)
    assert np.array_equal(data.bits, BITS) and np.array_equal(data.signals[~data.lost], signals[~LOST])
    assert np.array_equal(
        ls.ingest(exported("kerneled"), sampled(iq(BITS ^ flips)), calibration=DETECTOR).bits, BITS
    )
    ls.ingest(run := exported("partial"), [*counts[:2], {}, {}], lost=2)
    assert json.loads(Path(run, "manifest.json").read_text())["format_version"] == 5
    assert ls.ingest(run, [{}, {}, *counts[2:]], lost=2).lost.sum() == LOST.sum()


def test_an_exported_calibration_leaves_out_lost_qubits(here):
    run = ls.export_schedule(ls.BasisSchedule(["Z"], 5), "run", calibrate=True)
    rows = np.loadtxt(run / "calibration" / "angles.csv", delimiter=",", skiprows=1)
    read = np.repeat((rows[:, 2] > 1).astype(int)[:, None, None], 20, axis=1)
    read[:, :5] = 2
    ls.ingest(run / "calibration", read, lost=2)
    calibration = ls.ingest(run, np.zeros((1, 5, 1))).calibration
    assert calibration.counts[0].tolist() == (7.5 * len(rows) * np.eye(2)).tolist()
