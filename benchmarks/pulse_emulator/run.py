"""labshadow on Qibolab's pulse emulator: python benchmarks/pulse_emulator/run.py [--repeats N]

It needs only Python. The first call makes an environment with Qibolab and this checkout, in which check.py runs.
"""

import os
import subprocess
import sys
import venv
from pathlib import Path

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
PACKAGES = ["qibolab[emulator]==0.2.17", "-e", str(ROOT)]

if __name__ == "__main__":
    folder = ROOT / ".venv-qibolab"
    python = folder / ("Scripts" if os.name == "nt" else "bin") / "python"
    if not (folder / "ready").exists():
        venv.create(folder, with_pip=True)
        subprocess.run([python, "-m", "pip", "install", "-q", *PACKAGES], check=True)
        (folder / "ready").touch()
    sys.exit(subprocess.run([python, HERE / "check.py", *sys.argv[1:]]).returncode)
