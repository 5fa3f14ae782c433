"""Install the wheel, and then the last commit by its git URL, and use each as a newcomer would."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

from tools.environments import ROOT, environment_with

TABLE1_COLUMN = """
import importlib.resources, sys
import numpy as np
import malliax as mx

assert mx.__file__.startswith(sys.prefix), mx.__file__
assert (importlib.resources.files(mx) / "py.typed").is_file()
exact = np.genfromtxt(sys.argv[1], delimiter=",", names=True)
work = mx.models.ShotNoise(1.0, 0.5, horizon=100.0).model, {"decay": 0.5}, mx.exceeds(exact["u"])
column = mx.sensitivity(*work, estimator=mx.Malliavin(mx.parabola), paths=10_000, seed=0)["decay"]
worst = np.abs((column.value - exact["derivative"]) / column.stderr).max()
print(f"Table 1, w = t (T - t): largest |z| {worst:.2f}")
assert column.reliable and worst < 4
"""


def check(requirement: str) -> None:
    print(f"\nInstalling {requirement}", flush=True)
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[0]
    with environment_with(requirement) as python:
        for program in (example, TABLE1_COLUMN):
            command = [python, "-I", "-c", program, ROOT / "tests" / "dickman.csv"]
            subprocess.run(list(map(str, command)), check=True, cwd=python.parent)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        build = [sys.executable, "-m", "build", "--outdir", folder, str(ROOT)]
        subprocess.run(build, check=True, stdout=subprocess.DEVNULL)
        check(str(next(Path(folder).glob("*.whl"))))
    check(f"git+{ROOT.as_uri()}")


if __name__ == "__main__":
    main()
