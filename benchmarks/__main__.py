"""The command line: `python -m benchmarks [name]`, which runs them all by default."""

import argparse
import os
import platform

import jax

from benchmarks import (
    calibration,
    jumps,
    many_parameters,
    memory,
    planning,
    race,
    scaling,
    second_order,
    speed,
    tails,
    variance,
)

BENCHMARKS = {
    module.__name__.split(".")[1]: module
    for module in (
        race,
        jumps,
        speed,
        planning,
        scaling,
        memory,
        variance,
        tails,
        second_order,
        many_parameters,
        calibration,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description="Measure malliax.")
    parser.add_argument("name", nargs="?", choices=list(BENCHMARKS), help="default: all")
    chosen = parser.parse_args().name
    print(f"{platform.machine()}, {os.cpu_count()} cores, JAX {jax.__version__}")
    for name in [chosen] if chosen else BENCHMARKS:
        print(f"\n{name.replace('_', ' ').capitalize()}\n")
        BENCHMARKS[name].main()


if __name__ == "__main__":
    main()
