"""From a file to an answer, beside the last release: python benchmarks/file_to_answer.py [ROW ...]

The data are 100,000 snapshots of 50 qubits, or a million. Each timing is a fresh process, the two versions take turns,
and the shortest wall time counts. Both have cached bytecode, as an installed package has, and cached kernels unless the
row is a first call. They must give the same values and error bars. JSON is beside the first release, which was faster.
"""

import argparse
import contextlib
import itertools
import json
import os
import re
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from harness import (
    FIRST_RELEASE,
    HERE,
    LAST_RELEASE,
    describe_machine,
    in_fresh_process,
    released_checkout,
    timed,
)

import labshadow as ls

SNAPSHOTS, QUBITS = 100_000, 50
PAIRS = list(itertools.combinations(range(QUBITS), 2))
SUBSYSTEMS = [list(range(start, start + 6)) for start in range(0, 40, 2)]
README_EXAMPLE = f"""
import tempfile
import labshadow as ls
circuit = ls.read_circuit({str(HERE.parent / "examples" / "state.qasm")!r})
with tempfile.TemporaryDirectory() as folder:
    data = ls.run(circuit, ls.PauliSchedule(3, settings=2000), backend="auto", out=folder + "/first", seed=1)
    ls.expectation(data, ["Z0 Z1", "X0 Y1 X2"]), ls.purity(data, [0]), ls.fidelity(data, circuit)
"""


#: Runs Python, and prints its seconds and its peak memory in megabytes.
WITH_PEAK = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run([sys.executable, *sys.argv[1:]], check=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e6)
"""


def write_files(rows):
    rng = np.random.default_rng(0)
    if any("million" in row for row in rows):
        many = (rng.integers(base, size=(10**6, QUBITS), dtype=np.uint8) for base in (3, 2))
        ls.Dataset.from_paulis(*many).export("million.txt")
    data = ls.Dataset.from_paulis(*(rng.integers(base, size=(SNAPSHOTS, QUBITS)) for base in (3, 2)))
    data.export("shots.txt")
    data.export("shots.csv")
    Path("spaced.txt").write_bytes(Path("shots.txt").read_bytes().replace(b"\n", b" \r\n"))
    Path("paulis.txt").write_text("".join(f"{a}{i} {b}{j}\n" for i, j in PAIRS for a in "XYZ" for b in "XYZ"))
    Path("short.txt").write_text("2\nX 1 Z -1\nX -1 Z -1\n")
    counts = {
        "".join(rng.choice(list("XYZ"), 20)): {
            f"{outcome:020b}": int(rng.integers(1, 5)) for outcome in rng.choice(2**20, 1000, replace=False)
        }
        for _ in range(200)
    }
    Path("counts.json").write_text(json.dumps(counts))


def load(file):
    data, seconds = timed(partial(ls.load, file))
    return seconds, [*data.shot_bits.mean(0), *data.settings.bases.mean(0)]


def environment(version, kernels="kernels"):
    return {
        "PYTHONPATH": str(HERE.parent if version == "now" else released_checkout(version)),
        "PYTHONPYCACHEPREFIX": str(Path("bytecode").resolve()),
        "PYTHONDONTWRITEBYTECODE": "",
        "NUMBA_CACHE_DIR": str(Path(kernels).resolve()),
    }


def call(function, argument):
    """A row that times one call, without the imports."""

    def measure(version):
        return in_fresh_process(
            HERE / Path(__file__).name, "--child", function.__name__, argument, **environment(version)
        )

    return measure


def process(*arguments, first_call=False):
    """A row that times a whole process."""

    def measure(version):
        own = environment(version, tempfile.mkdtemp(dir=".")) if first_call else environment(version)
        command = [sys.executable, "-c", WITH_PEAK, *arguments]
        printed = subprocess.run(
            command, env=os.environ | own, check=True, capture_output=True, text=True
        ).stdout
        seconds, megabytes = map(float, printed.split()[-2:])
        return seconds, np.array(re.findall(r"(\S+) ± (\S+)", printed), float), megabytes

    return measure


def estimate(file, *asked, **options):
    return process(
        "-m", "labshadow", "estimate", file, *(asked or ["--observables", "paulis.txt"]), **options
    )


ROWS = {
    "huang": ("ls.load, Huang's format", call(load, "shots.txt")),
    "huang-crlf": ("ls.load, the same with trailing spaces and CRLF", call(load, "spaced.txt")),
    "csv": ("ls.load, CSV", call(load, "shots.csv")),
    "json": ("ls.load, JSON counts with 200,000 keys", call(load, "counts.json")),
    "estimate-huang": ("labshadow estimate, 11,025 Paulis, Huang's format", estimate("shots.txt")),
    "estimate-csv": ("labshadow estimate, 11,025 Paulis, CSV", estimate("shots.csv")),
    "million-paulis": ("The same, a million snapshots in Huang's format", estimate("million.txt")),
    "million-entropies": (
        "labshadow estimate, 20 entropies of those",
        estimate("million.txt", *(f"--entropy={each[0]}-{each[-1]}" for each in SUBSYSTEMS)),
    ),
    "start-up": ("labshadow estimate, one Pauli of two shots", estimate("short.txt", "-o", "Z1")),
    "first-estimate": ("First call: labshadow estimate, CSV", estimate("shots.csv", first_call=True)),
    "first-example": ("First call: the README's example", process("-c", README_EXAMPLE, first_call=True)),
}


def compare(rows, repeats):
    write_files(rows)
    for version in (LAST_RELEASE, "now"):  # fills the caches
        estimate("short.txt", "-o", "Z1")(version)
        if "first-example" in rows:
            process("-c", README_EXAMPLE)(version)
    print(f"{'':52}{'released':>10}{'now':>10}{'faster':>9}")
    for row in rows:
        title, measure = ROWS[row]
        versions = FIRST_RELEASE if row == "json" else LAST_RELEASE, "now"
        turns = [[measure(version) for version in versions] for _ in range(repeats)]
        before, now = (min(each[0] for each in own) for own in zip(*turns, strict=True))
        (_, expected, *_), (_, found, *peak) = turns[-1]
        same = len(found) == len(expected) and np.allclose(found, expected)
        remark = "".join(f"{each:6.0f} MB" for each in peak) + "  THE NUMBERS DIFFER" * (not same)
        print(f"{title:52}{before:8.2f} s{now:8.2f} s{before / now:8.1f}×{remark}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ls.LabshadowWarning)
    if sys.argv[1:2] == ["--child"]:
        print(json.dumps(globals()[sys.argv[2]](*sys.argv[3:])))
        sys.exit()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"{', '.join(ROWS)}; by default all")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    if unknown := set(options.rows) - ROWS.keys():
        parser.error(f"there is no row {min(unknown)!r}")
    print(describe_machine())
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        compare(options.rows or list(ROWS), options.repeats)
