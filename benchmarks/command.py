"""The command line: `python -m benchmarks [name]`, which runs them all by default.

A module's `main` measures times, and so runs alone. Its `untimed` part counts coverage or memory,
and runs beside the others'.
"""

import argparse
import contextlib
import io
import multiprocessing
import os
import platform
import time
from concurrent.futures import ProcessPoolExecutor

import jax

from benchmarks import (
    calibration,
    families,
    jumps,
    long_run,
    many_parameters,
    memory,
    networks,
    optima,
    planning,
    race,
    scaling,
    second_order,
    speed,
    sweep,
    tails,
    variance,
)

BENCHMARKS = {
    module.__name__.split(".")[1]: module
    for module in (
        sweep,
        race,
        jumps,
        networks,
        speed,
        families,
        planning,
        scaling,
        memory,
        variance,
        tails,
        second_order,
        many_parameters,
        calibration,
        optima,
        long_run,
    )
}


def _heading(name: str) -> str:
    return f"\n{name.replace('_', ' ').capitalize()}\n"


def _untimed(name: str) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as output:
        print(_heading(name))
        BENCHMARKS[name].untimed()
    return output.getvalue()


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description="Measure malliax.")
    parser.add_argument("name", nargs="?", choices=list(BENCHMARKS), help="default: all")
    chosen = parser.parse_args().name
    print(f"{platform.machine()}, {os.cpu_count()} cores, JAX {jax.__version__}")
    names, start = [chosen] if chosen else list(BENCHMARKS), time.perf_counter()
    for name in (x for x in names if hasattr(BENCHMARKS[x], "main")):
        print(_heading(name), flush=True)
        BENCHMARKS[name].main()
    # The longest are listed last, and start first.
    untimed = [x for x in reversed(names) if hasattr(BENCHMARKS[x], "untimed")]
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for output in pool.map(_untimed, untimed):
            print(output, end="", flush=True)
    print(f"\nAll took {(time.perf_counter() - start) / 60:.0f} minutes")
