"""The command line: `python -m paper_repro [target] [--paths N] [--seed S] [--out DIR]`."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from paper_repro import compound, counters, family, figures, monitoring, palm, table1, telegraph

TARGETS = {
    "table1": (table1.main, 10_000),
    "family": (family.main, 100_000),
    "figures": (figures.main, 10_000),
    "counters": (counters.main, 100_000),
    "telegraph": (telegraph.main, 100_000),
    "monitoring": (monitoring.main, 100_000),
    "compound": (compound.main, 100_000),
    "palm": (palm.main, 20_000),
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m paper_repro", description="Reproduce the papers.")
    parser.add_argument("target", nargs="?", default="table1", choices=[*TARGETS, "all"])
    parser.add_argument("--paths", type=float, help="paths for each estimate; 10,000 for Table 1")
    parser.add_argument("--seed", type=int, default=0, help="default: %(default)s")
    parser.add_argument("--out", type=Path, default=Path("out"), help="default: %(default)s")
    options = parser.parse_args(arguments)
    if options.paths is not None and not (options.paths >= 2 and options.paths.is_integer()):
        parser.error(f"--paths must be a whole number of at least 2; got {options.paths:g}")
    if options.seed < 0:
        parser.error(f"--seed must be zero or positive; got {options.seed}")
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--out must be a folder that can be written to: {error}")
    for name in TARGETS if options.target == "all" else [options.target]:
        run, paths = TARGETS[name]
        run(int(options.paths or paths), options.seed, options.out)


if __name__ == "__main__":
    main()
