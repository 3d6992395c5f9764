"""Run strict mypy on the package as a wheel lays it out, since mypy does not follow package-dir."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent

with tempfile.TemporaryDirectory() as folder:
    package = Path(folder, "labshadow")
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "labshadow", package, ignore=ignore)
    for name in ("backends", "calibration"):
        shutil.copytree(ROOT / name, package / name, ignore=ignore)
    options = ["--config-file", str(ROOT / "pyproject.toml"), "--cache-dir", str(ROOT / ".mypy_cache")]
    sys.exit(
        subprocess.run([sys.executable, "-m", "mypy", *options, "-p", "labshadow"], cwd=folder).returncode
    )
