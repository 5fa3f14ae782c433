"""Run the tests on the lowest or the newest supported versions, in a temporary environment."""

import argparse
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

from tools.environments import ROOT, environment_with

_PYTEST = ["-m", "pytest", "--numprocesses", "auto", "--maxprocesses", "4", "--dist", "worksteal"]
# What a new release of JAX is most likely to break: reading programs, compiling and exporting them.
_QUICK = [
    *("-m", "not long"),
    *(f"tests/test_{x}.py" for x in ("jaxprs", "keys", "programs", "replacements", "tiles")),
    "tests/test_docs.py::test_the_readme_shows_its_examples_real_output",
    "tests/test_docs.py::test_examples_run_without_a_warning[writing-a-model]",
    "tests/test_docs.py::test_examples_run_without_a_warning[differentiable]",
]
# JAX has no builds for an alpha or a beta, and `venv` needs `ensurepip`.
_ASK_VERSION = (
    "import ensurepip, sys; assert sys.version_info.releaselevel == 'final'; "
    "print(*sys.version_info[:3])"
)


def newest_python() -> str:
    """The newest working interpreter among this one, those on the PATH and those of pyenv."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    folders = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/3.*/bin")]
    found = (x for folder in folders for x in folder.glob("python3*"))
    candidates = [str(x) for x in found if re.fullmatch(r"python3(\.\d+)?", x.name)]
    return max([sys.executable, *candidates], key=_version)


def _version(python: str) -> tuple[int, ...]:
    """Empty if it does not run, as a shim of pyenv does not unless its version is selected."""
    try:
        answer = subprocess.run([python, "-c", _ASK_VERSION], capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return ()
    return tuple(map(int, answer.stdout.split()))


def _lower_bounds() -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    bounds = project["dependencies"] + project["optional-dependencies"]["dask"]
    return [bound.replace(">=", "==") for bound in bounds]


def main() -> None:
    parser = argparse.ArgumentParser("python -m tools.versions", description=__doc__)
    parser.add_argument("versions", choices=["lowest", "newest"])
    parser.add_argument("--quick", action="store_true", help="only the tests closest to JAX")
    options = parser.parse_args()
    lowest = options.versions == "lowest"
    base, pins = (sys.executable, _lower_bounds()) if lowest else (newest_python(), [])
    with environment_with(f"{ROOT}[dev]", *pins, base=base) as python:
        report = "import jax, sys; print('Python', sys.version.split()[0], 'JAX', jax.__version__)"
        subprocess.run([python, "-c", report], check=True)
        # A notebook starts whichever `python` comes first on the PATH.
        variables = os.environ | {"PATH": f"{python.parent}{os.pathsep}{os.environ['PATH']}"}
        command = [str(python), *_PYTEST, *(_QUICK if options.quick else [])]
        sys.exit(subprocess.run(command, cwd=ROOT, env=variables).returncode)


if __name__ == "__main__":
    main()
