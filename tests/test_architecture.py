"""Imports run one way, and heavy packages load only where they are needed."""

import ast
import graphlib
import re
import subprocess
import sys
import textwrap
import tomllib

import pytest

from support import ROOT

GROUND = {"algebra", "circuits", "measurements", "states", "calibration", "data"}
BELOW = {
    "algebra": set(),
    "circuits": {"algebra"},
    "calibration": set(),
    "measurements": {"algebra", "circuits"},
    "states": {"algebra", "circuits", "measurements"},
    "data": {"algebra", "measurements", "calibration"},
    "backends": GROUND,
    "estimators": GROUND,
    "neural": {*GROUND, "estimators"},
    "report": {*GROUND, "estimators"},
    "experiment": {*GROUND, "estimators", "backends"},
}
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


MODULES = {
    ".".join(["labshadow", *file.relative_to(ROOT).with_suffix("").parts])
    .replace("labshadow.labshadow", "labshadow")
    .removesuffix(".__init__"): file
    for folder in ("labshadow", "backends", "calibration")
    for file in (ROOT / folder).rglob("*.py")
}


def test_no_modules_import_each_other_in_a_cycle():
    """Imports inside functions and for type checking count too."""
    graph = {}
    for name, file in MODULES.items():
        nodes = [
            node for node in ast.walk(ast.parse(file.read_text("utf-8"))) if isinstance(node, ast.ImportFrom)
        ]
        named = {(node.module, f"{node.module}.{alias.name}") for node in nodes for alias in node.names}
        graph[name] = {inner if inner in MODULES else outer for outer, inner in named} & MODULES.keys()
    assert sum(map(len, graph.values())) > len(graph)
    graphlib.TopologicalSorter(graph).prepare()


def test_only_the_ensembles_know_the_type_of_the_settings():
    test = re.compile(
        r"isinstance\([^()]*(?:[A-Za-z]Settings|PauliBases)\b|settings\.kind\s*(?:[=!]=|in\b|not in\b)"
    )
    assert test.search("isinstance(data.settings, PauliSettings | CliffordSettings)")
    outside = {name: file for name, file in MODULES.items() if ".ensembles." not in name}
    assert [name for name, file in outside.items() if test.search(file.read_text("utf-8"))] == []


def test_nothing_captures_warnings_or_uses_the_names_that_are_kept_for_old_programs():
    forbidden = re.compile(r"catch_warnings|showwarning|estimators\.uncertainty|propagation\.models")
    allowed = {"labshadow.cli.main"}  # it hides one warning of the lazy loader, before any thread starts
    assert {name for name, file in MODULES.items() if forbidden.search(file.read_text("utf-8"))} <= allowed


def test_every_package_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["setuptools"]["packages"]
    assert sorted(listed) == sorted(name for name, file in MODULES.items() if file.name == "__init__.py")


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
