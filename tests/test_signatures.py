"""Every public call of a released version still binds: the same arguments, in the same places."""

import io
import json
import subprocess
import sys
import tarfile

import pytest

from support import ROOT

#: docs/api.md listed the members of `Estimate`, and never these.
NEVER_PROMISED = {f".Estimate.{name}" for name in ("announced", "describe", "numbered", "warned")}
LISTING = """
import importlib, inspect, json, labshadow

def calls(name, thing):
    if inspect.isclass(thing):
        for member, inner in inspect.getmembers(thing):
            if not member.startswith("_"):
                yield from calls(f"{name}.{member}", inner if inspect.isroutine(inner) else None)
    try:
        parameters = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        parameters = ()
    yield name, [(each.name, each.kind.name, each.default is each.empty) for each in parameters]

found = {}
for package in ("", ".backends", ".calibration", ".report", ".neural"):
    module = importlib.import_module("labshadow" + package)
    for name in getattr(module, "__all__", ()):
        if callable(thing := getattr(module, name)):
            found.update(calls(f"{package}.{name}", thing))
print(json.dumps(found))
"""


def signatures(folder):
    return json.loads(
        subprocess.run([sys.executable, "-c", LISTING], cwd=folder, capture_output=True, check=True).stdout
    )


def breaks(old, new):
    """The arguments of `old` calls that no longer work, and new ones that those calls lack."""
    places, names = ([name for name, kind, _ in each if kind.startswith("POSITIONAL")] for each in (old, new))
    takes_any = any(kind == "VAR_KEYWORD" for _, kind, _ in new)
    gone = [
        name
        for name, kind, _ in old
        if kind == "KEYWORD_ONLY" and not takes_any and name not in [each[0] for each in new]
    ]
    needed = [
        name
        for name, kind, required in new
        if required and not kind.startswith("VAR") and [name, True] not in [each[::2] for each in old]
    ]
    return [name for place, name in enumerate(places) if names[place : place + 1] != [name]] + gone + needed


@pytest.fixture(scope="module")
def current(tmp_path_factory):
    return signatures(tmp_path_factory.mktemp("elsewhere"))


@pytest.mark.slow
@pytest.mark.parametrize("commit", ["7926057", "8bfabe0"])
def test_released_calls_still_bind(commit, current, tmp_path):
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip("needs the git history")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(tmp_path, filter="data")
    for name in ("backends", "calibration"):
        (tmp_path / name).rename(tmp_path / "labshadow" / name)
    released = {name: each for name, each in signatures(tmp_path).items() if name not in NEVER_PROMISED}
    assert released != current and len(released) > 100
    assert [name for name in released if name not in current] == []
    assert {name: found for name in released if (found := breaks(released[name], current[name]))} == {}
