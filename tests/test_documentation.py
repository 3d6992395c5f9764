"""Every docstring example, documentation snippet and example script runs."""

import doctest
import importlib
import io
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tarfile

import pytest

from expected_warnings import may_warn
from support import ROOT

SOURCES = [
    file
    for folder in ("labshadow", "backends", "calibration")
    for file in sorted((ROOT / folder).rglob("*.py"))
]
MODULES = [
    ".".join(["labshadow", *file.relative_to(ROOT).with_suffix("").parts]).replace(
        "labshadow.labshadow", "labshadow"
    )
    for file in SOURCES
    if ">>>" in file.read_text("utf-8")
]
RELEASES = ("7926057", "8bfabe0")
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
IN_TUTORIAL = ROOT / "examples" / "imperfect_apparatus.py"
BLOCK = re.compile(r"^```(\w+)(?: title=(\S+))?\n(.*?)^```", re.MULTILINE | re.DOTALL)
#: Lines of ```sh blocks that need a real account, a cluster, or minutes. Their commands are tested elsewhere.
NOT_RUN = re.compile(r"ibm_|runs/monday|--scheduler")
#: Warnings that the pages show on purpose.
EXPLAINED = ("The prior is doing the work", "Too few settings .* purity", "The held-out shots cannot confirm")


@pytest.mark.parametrize("name", MODULES)
def test_docstring_examples(name, here):
    outcome = doctest.testmod(
        importlib.import_module(name), optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    )
    assert outcome.attempted and not outcome.failed


@may_warn("Qubit 0 is taken", "The settings are taken", *EXPLAINED)
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_snippets_and_links(page, command, here):
    run_blocks(page, command, here)
    for link in re.findall(r"\]\(([^)#:]+)[)#]", BLOCK.sub("", page.read_text("utf-8"))):
        assert (page.parent / link).exists(), link


@may_warn("Qubit 0 is taken", "The settings are taken", *EXPLAINED)
@pytest.mark.slow
@pytest.mark.parametrize("commit", RELEASES)
def test_the_snippets_of_released_manuals(commit, command, here, monkeypatch):
    archive = subprocess.run(["git", "archive", commit, "README.md", "docs"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip("needs the git history")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(here / "manual", filter="data")
    pages = sorted((here / "manual").rglob("*.md"))
    assert len(pages) > 10
    for page in pages:
        (here / page.stem).mkdir()
        monkeypatch.chdir(here / page.stem)
        run_blocks(page, command, here / page.stem)


def run_blocks(page, command, here):
    """Blocks with a title are files. Python blocks share a namespace, and `labshadow` lines must succeed."""
    shutil.copytree(ROOT / "examples", "examples")
    text, namespace = page.read_text("utf-8"), {}
    for language, title, code in BLOCK.findall(text):
        if title:
            (here / title).write_text(code, "utf-8")
        elif language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        for line in code.replace("\\\n", " ").splitlines() if language == "sh" else ():
            if line.startswith("labshadow ") and not NOT_RUN.search(line):
                status, _, errors = command(*shlex.split(line, comments=True)[1:])
                assert status == 0, f"{line}\n{errors}"


@may_warn("The prior is doing the work", "An exponential is unsound")
@pytest.mark.parametrize(
    "script", sorted({*ROOT.glob("examples/*.py")} - {IN_TUTORIAL}), ids=lambda script: script.name
)
@pytest.mark.slow
def test_examples(script, here, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [script.name])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out


def test_the_tutorials_second_half_is_the_example():
    half = (ROOT / "docs" / "tutorial.md").read_text("utf-8").partition("## An imperfect apparatus")[2]
    script = IN_TUTORIAL.read_text("utf-8").partition("\n")[2]
    assert "".join(code for *_, code in BLOCK.findall(half)).split() == script.split()
