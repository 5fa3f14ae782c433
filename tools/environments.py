"""Empty virtual environments outside the checkout."""

import contextlib
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


@contextlib.contextmanager
def environment_with(*requirements: str, base: str = sys.executable) -> Iterator[Path]:
    """The Python of a temporary environment that holds only these and their dependencies.

    It is made from the interpreter `base`.
    """
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([base, "-m", "venv", folder], check=True)
        python = Path(folder, "bin", "python")
        install = [python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
        subprocess.run([*map(str, install), *requirements], check=True)
        yield python
