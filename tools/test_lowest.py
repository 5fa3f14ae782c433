"""Run the tests with every dependency of the library pinned to its lower bound."""

import subprocess
import tomllib

from tools.environments import ROOT, environment_with


def main() -> None:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    bounds = project["dependencies"] + project["optional-dependencies"]["dask"]
    with environment_with(
        f"{ROOT}[dev]", *(bound.replace(">=", "==") for bound in bounds)
    ) as python:
        subprocess.run(
            [python, "-m", "pytest", "-n", "auto", "--dist", "worksteal"], check=True, cwd=ROOT
        )


if __name__ == "__main__":
    main()
