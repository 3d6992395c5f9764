"""Imports run one way, and heavy packages load only where they are needed."""

import ast
import subprocess
import sys
import textwrap

import pytest

from support import ROOT

BELOW = {
    "circuits": set(),
    "measurements": set(),
    "calibration": {"measurements"},
    "data": {"measurements", "calibration"},
    "backends": {"measurements", "calibration", "data"},
    "estimators": {"measurements", "calibration", "data"},
    "neural": {"measurements", "calibration", "data", "estimators"},
    "report": {"measurements", "calibration", "data", "estimators"},
    "experiment": {"measurements", "calibration", "data", "estimators", "backends"},
}
for _layer in ("backends", "estimators", "experiment"):
    BELOW[_layer].add("circuits")
LAYERS = {*BELOW, "cli"}
ONLY_IN = {
    "torch": {"neural"},
    "qiskit_aer": {"backends"},
    "qiskit_ibm_runtime": {"backends"},
    "typer": {"cli"},
    "pickle": set(),
}


def imports_of(layer):
    folder = ROOT / layer if layer in ("backends", "calibration") else ROOT / "labshadow" / layer
    for file in folder.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((file.name, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ((file.name, [*node.module.split("."), alias.name]) for alias in node.names)


@pytest.mark.parametrize("layer", sorted(LAYERS))
def test_imports_follow_the_design(layer):
    found = list(imports_of(layer))
    assert found
    for file, parts in found:
        assert layer in ONLY_IN.get(parts[0], LAYERS), f"{layer}/{file} imports {parts[0]}"
        if parts[0] == "labshadow" and layer != "cli":
            assert len(parts) > 1, f"{layer}/{file} imports the whole package"
            assert parts[1] not in LAYERS - BELOW[layer] - {layer}, f"{layer}/{file} imports {parts[1]}"


def run_python(code, folder):
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)], cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_analysis_loads_no_simulator_client_or_network(tmp_path):
    (tmp_path / "calibration.py").write_text("raise SystemExit('a lab script was imported')")
    code = """
        import sys
        import labshadow as ls
        from labshadow.calibration import ReadoutCalibration
        import labshadow.cli.main
        assert "numba" not in sys.modules
        data = ls.Dataset.from_counts({basis: {"0": 5, "1": 9} for basis in "XYZ"})
        data.with_calibration(ReadoutCalibration.from_rates([0.1], [0.2])).save("run")
        ls.expectation(ls.load("run"), "Z0"), ls.purity(data), ls.fidelity(data, [1, 0])
        print(sorted({"qiskit", "qiskit_aer", "qiskit_ibm_runtime", "torch", "matplotlib"} & set(sys.modules)))
    """
    assert run_python(code, tmp_path) == "[]\n"


def test_a_missing_extra_gives_its_install_command(tmp_path):
    code = """
        import sys
        sys.modules.update(dict.fromkeys(["torch", "qiskit_ibm_runtime", "distributed"]))
        import labshadow as ls
        from labshadow._dask import connected
        neural, ibm = lambda: __import__("labshadow.neural"), lambda: ls.backends.IBMBackend("ibm_x")
        for use in (neural, ibm, connected("x").__enter__):
            try:
                use()
            except ls.LabshadowError as error:
                print(str(error).rpartition(": ")[2])
    """
    assert run_python(code, tmp_path).splitlines() == [
        f'pip install ".[{extra}]"' for extra in ("neural", "ibm", "dask")
    ]


def test_every_public_name_is_listed_and_has_an_example():
    import inspect

    import labshadow
    import labshadow.backends.contract
    import labshadow.neural

    listed = (ROOT / "docs" / "api.md").read_text("utf-8")
    packages = (labshadow, labshadow.neural, labshadow.report, labshadow.backends, labshadow.calibration)
    for package in (*packages, labshadow.backends.contract):
        for name in package.__all__:
            member = getattr(package, name)
            assert f"`{name}`" in listed
            assert not inspect.isfunction(member) or ">>>" in member.__doc__, name
