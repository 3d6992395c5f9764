"""The reading options on the command line, and in `ingest`."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import typer

import labshadow as ls
from expected_warnings import may_warn
from labshadow.cli.main import application

SWEEP = "t,basis,bitstring,hits\n0,ZZ,01,90\n0,ZZ,11,10\n5,ZZ,01,50\n5,ZZ,11,50"


def value_of(command, *arguments):
    status, output, errors = command(*arguments, "--json")
    assert status == 0, errors
    return pytest.approx(json.loads(output)["estimates"][0]["value"])


def test_every_command_that_reads_a_file_has_its_options():
    root, seen = typer.main.get_command(application()), 0
    for entry in root.commands.values():
        for command in getattr(entry, "commands", {"": entry}).values():
            names = {parameter.name for parameter in command.params}
            if names & {"data", "outcomes", "shadows"}:
                assert names >= {"bit_order", "columns", "where", "shots", "register", "sheet"}, command.name
                seen += 1
            assert "observables" not in names or "columns" in names, command.name
    assert seen == 14


def test_columns_and_where(command):
    Path("a.csv").write_text(SWEEP)
    ask = ("estimate", "a.csv", "-o", "Z1")
    assert value_of(command, *ask, "--columns", "count=hits", "--where", "t=0") == 0.8
    assert value_of(command, *ask, "--columns", "count=hits,ignore=t") == 0.4
    assert value_of(command, *ask, "--columns", "count=hits", "--columns", "ignore=t") == 0.4
    assert "Write it like count=hits" in command(*ask, "--columns", "hits")[2]
    assert command("import", "a.csv", "--out", "run", "--columns", "count=hits,ignore=t")[0] == 0
    for name, *more in (("estimate", "-o", "Z0"), ("info",)):
        assert "--where" in command(name, "run", *more, "--where", "t=0")[2]


def test_columns_reach_the_file_that_they_are_for(command):
    Path("a.csv").write_text(SWEEP)
    Path("h.csv").write_text("pauli,h,g\nZ0,2,7\nZ1,5,9")
    ask = ("estimate", "a.csv", "--observables", "h.csv", "--columns")
    assert value_of(command, *ask, "coefficient=h,count=hits,ignore=t,g") == -2 + 5 * 0.4
    assert "'nothing'" in command(*ask, "coefficient=h,count=hits,ignore=t,g,nothing")[2]
    plan = ("shots-needed", "--num-qubits", 2, "--precision", 0.1, "--observables", "h.csv", "--columns")
    assert int(command(*plan, "coefficient=h")[1]) < int(command(*plan, "coefficient=g")[1])


def test_physical_qubits_pick_the_rates(command):
    saved = ls.calibrate("fake_manila", [0, 1, 2], seed=1)
    saved.save("cal.json")
    Path("a.csv").write_text("setting,basis,bitstring,count\n0,ZZ,01,90")
    ls.export_schedule(ls.BasisSchedule(["ZZ"], 90), "bench")
    picking = ("--calibration", "cal.json", "--physical-qubits", "2,0")
    assert (
        command("import", "a.csv", "--out", "run", *picking)[0]
        == command("ingest", "bench", "a.csv", *picking)[0]
        == 0
    )
    for run in ("run", "bench"):
        data = ls.load(run)
        assert data.provenance.physical_qubits == (2, 0)
        assert np.allclose(data.calibration.p0_given_1, np.asarray(saved.p0_given_1)[[2, 0]])
    up, down = saved.p1_given_0[2], saved.p0_given_1[2]
    estimate = ("estimate", "a.csv", "-o", "Z0", "--design", "fixed")
    assert value_of(command, *estimate, *picking) == (-1 - down + up) / (1 - up - down)
    assert "--calibration" in command(*estimate, *picking[2:])[2]


def measured(schedule):
    """The exported angles with two outcomes for each setting."""
    ls.export_schedule(schedule, "run", seed=1)
    rows = csv.DictReader(Path("run/angles.csv").read_text().splitlines())
    return [row | {"bitstring": bits, "count": n} for row in rows for bits, n in (("01", 9), ("11", 1))]


def ingested(rows, **options):
    Path("out.csv").write_text(
        "\n".join(",".join(map(str, row)) for row in [rows[0], *map(dict.values, rows)])
    )
    return ls.ingest("run", "out.csv", **options)


@may_warn("Qubit 0 is taken")
@pytest.mark.parametrize(
    ("schedule", "column", "value"),
    [
        (ls.PauliSchedule(2, 6, 10), "basis", lambda old: "XX" if old != "XX" else "ZZ"),
        (ls.HaarSchedule(2, 6, 10), "theta_1", lambda old: float(old) + 0.1),
        (ls.HaarSchedule(2, 6, 10), "phi_0", lambda old: float(old) + 1),
        (ls.HaarSchedule(2, 6, 10), "shots", lambda old: 11),
    ],
)
def test_ingest_checks_what_the_rows_say_against_the_schedule(schedule, column, value, here):
    rows = measured(schedule)
    with pytest.raises(ls.InputError, match=f"line 6: .*'{column}'"):
        ingested([*rows[:4], rows[4] | {column: value(rows[4][column])}, *rows[5:]])
    assert ingested(rows).shot_bits.sum(0).tolist() == [60, 6]


@may_warn("Qubit 0 is taken")
def test_ingest_accounts_for_columns(here):
    rows = measured(ls.AllBasesSchedule(2, 10))
    sweep = [
        {"t": t, "basis": r["basis"], "bitstring": r["bitstring"], "hits": r["count"] * t}
        for t in (1, 2)
        for r in rows
    ]
    with pytest.raises(ls.InputError, match="'t' differs"):
        ingested(sweep, columns={"count": "hits"})
    with pytest.raises(ls.InputError, match="count=hits"):
        ingested(sweep, where={"t": 2})
    assert ingested(sweep, columns={"count": "hits"}, where={"t": 2}).shot_bits.sum(0).tolist() == [180, 18]


def test_ingest_takes_results_and_checks_arrays(here):
    for name in ("braket", "ibm", "arrays"):
        ls.export_schedule(ls.BasisSchedule(["XZ", "ZY"], 1), name)
    tasks = [{"measurements": [bits], "measuredQubits": [1, 0]} for bits in ([0, 1], [1, 1])]
    Path("braket.json").write_text(json.dumps(tasks))
    results = [
        {
            "data": {"c": {"samples": [sample], "num_bits": 2}},
            "metadata": {"circuit_metadata": {"setting": s}},
        }
        for s, sample in ((1, "0x3"), (0, "0x1"))
    ]
    Path("ibm.json").write_text(json.dumps({"results": results}))
    for name in ("braket", "ibm"):
        assert ls.ingest(name, f"{name}.json").shot_bits.tolist() == [[1, 0], [1, 1]]
    np.savez("wrong.npz", bits=[[1, 0], [1, 1]], bases=[[1, 1], [1, 1]])
    with pytest.raises(ls.InputError, match="'bases' is not what the exported schedule measures"):
        ls.ingest("arrays", "wrong.npz")
