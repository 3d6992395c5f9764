"""MkDocs hooks. The pages are written to be read in the repository, and these adapt them to a site."""

import html
import importlib
import inspect
import re
import shutil
import tempfile
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File, InclusionLevel

ROOT = Path(__file__).parents[2]
PACKAGES = ("labshadow", "backends", "calibration", "neural", "priors", "report")
_WITH_INHERITED = ("Dataset", "Estimate", "FittedMPS", "NeuralState")
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_wheel = tempfile.TemporaryDirectory()


def on_config(config):
    """The docstrings are read from a copy that is laid out like the wheel."""
    for source, place in (("labshadow", ""), ("backends", "backends"), ("calibration", "calibration")):
        skipped = shutil.ignore_patterns("__pycache__")
        shutil.copytree(
            ROOT / source, Path(_wheel.name, "labshadow", place), ignore=skipped, dirs_exist_ok=True
        )
    config.plugins["mkdocstrings"].config.handlers["python"]["paths"] = [_wheel.name]


on_config.mkdocs_priority = 100


def on_files(files, config):
    """Add the README, the examples and a reference for each package."""
    readme = (
        (ROOT / "README.md")
        .read_text("utf-8")
        .replace("](docs/", "](")
        .replace("](LICENSE)", "](LICENSE.txt)")
    )
    files.append(File.generated(config, "index.md", content=readme))
    files.append(File.generated(config, "LICENSE.txt", abs_src_path=str(ROOT / "LICENSE")))
    for script in [*ROOT.glob("examples/*.py"), ROOT / "benchmarks" / "pulse_emulator" / "adapter.py"]:
        page = f"# {script.name}\n\n```python\n{script.read_text('utf-8')}```\n"
        files.append(
            File.generated(
                config, f"examples/{script.stem}.md", content=page, inclusion=InclusionLevel.NOT_IN_NAV
            )
        )
    for name in PACKAGES:
        files.append(File.generated(config, f"reference-{name}.md", content=_reference(name)))
    return files


def _reference(name):
    package = importlib.import_module("labshadow" if name == "labshadow" else f"labshadow.{name}")
    names = getattr(package, "__all__", [each for each in dir(package) if not each.startswith("_")])
    members = [getattr(package, each) for each in sorted(names, key=str.lower)]
    documented = [each for each in members if inspect.isclass(each) or inspect.isfunction(each)]
    entries = [
        f"::: {each.__module__}.{each.__name__}\n    options: {{inherited_members: {each.__name__ in _WITH_INHERITED}}}"
        for each in documented
    ]
    return "\n\n".join([f"# {package.__name__}", *entries])


def on_page_markdown(markdown, **_):
    """Point links to examples at their pages, and quote the titles of code blocks."""
    markdown = re.sub(
        r"\]\((?:\.\./)?(?:examples|benchmarks/pulse_emulator)/(\w+)\.py\)", r"](examples/\1.md)", markdown
    )
    return re.sub(r"^(```\w+ title=)(\S+)", r'\1"\2"', markdown, flags=re.MULTILINE)


def on_page_content(content, **_):
    """Formulas become MathML, which browsers draw without a script or a network."""

    def rendered(match):
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    # Markdown has unescaped the pipes of a table's text, and not those of its code.
    content = re.sub(r"<code>.*?</code>", lambda code: code[0].replace("\\|", "|"), content)
    return _FORMULA.sub(rendered, content)
