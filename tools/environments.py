"""Empty virtual environments outside the checkout."""

import contextlib
import subprocess
import tempfile
import venv
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


@contextlib.contextmanager
def environment_with(*requirements: str) -> Iterator[Path]:
    """The Python of a temporary environment that holds only these and their dependencies."""
    with tempfile.TemporaryDirectory() as folder:
        venv.create(folder, with_pip=True)
        python = Path(folder, "bin", "python")
        install = [python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
        subprocess.run([*map(str, install), *requirements], check=True)
        yield python
