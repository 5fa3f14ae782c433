"""A compiled function of one path, run over batches of draws."""

import functools
import math
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import jax
import numpy as np

from malliax._precision import in_float64
from malliax._types import Array, Floats
from malliax.processes.draw import Draw
from malliax.realise import INTENSITY_FAULT
from malliax.results.moments import Moments
from malliax.sampling.source import Source

#: A pytree that maps one draw to named arrays. If it puts out `fault`, that must be false.
Kernel: TypeAlias = Callable[[Draw], Mapping[str, Array]]
Summary: TypeAlias = dict[str, Moments]

#: Outputs with this prefix are for pilots. They are not summarised.
RAW = "raw "


def merge(first: Summary, second: Summary) -> Summary:
    return {name: first[name].merge(second[name]) for name in first} if first else second


def _over_batch(kernel: Kernel, draws: Draw) -> Mapping[str, Array]:
    key = jax.random.wrap_key_data(draws.key, impl="threefry2x32")
    draws = replace(draws, key=jax.random.split(key, draws.count.shape[0]))
    outputs = jax.vmap(kernel)(draws)
    # Paths go last, where sums over them are contiguous.
    return {
        name: x if name.startswith(RAW) else jax.numpy.moveaxis(x, 0, -1)
        for name, x in outputs.items()
    }


@functools.cache
def _compiled() -> Callable[[Kernel, Draw], Mapping[str, Array]]:
    """`_over_batch` under `jit`, with wide vectors on those CPU back ends that know the option."""
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    if jax.default_backend() == "cpu":
        try:
            jax.jit(lambda x: x, compiler_options=options).lower(0.0).compile()
        except (jax.errors.JaxRuntimeError, TypeError, ValueError):
            pass
        else:
            return jax.jit(_over_batch, compiler_options=options)
    return jax.jit(_over_batch)


_compiling = threading.Lock()


@dataclass
class Job:
    kernel: Kernel
    source: Source
    _warm_widths: set[int] = field(default_factory=set)

    def __getstate__(self) -> dict[str, Any]:
        # Host arrays, since a JAX array is unpickled in the receiver's default precision.
        kernel = jax.tree.map(np.asarray, self.kernel)
        return {"kernel": kernel, "source": self.source, "_warm_widths": set()}

    @in_float64
    def _evaluate(self, index: int) -> dict[str, Floats]:
        draws = self.source.batch(index)
        width = draws.uniforms.shape[1]
        if width in self._warm_widths:
            outputs = _compiled()(self.kernel, draws)
        else:
            # Threads that start together would each compile the program.
            with _compiling:
                self.kernel = jax.device_put(self.kernel)
                outputs = _compiled()(self.kernel, draws)
                self._warm_widths.add(width)
        arrays = {name: np.asarray(x) for name, x in outputs.items()}
        if np.any(arrays.pop("fault", False)):
            raise ValueError(INTENSITY_FAULT)
        return arrays

    def summarise(self, start: int, stop: int) -> Summary:
        """The moments of the paths from `start` up to `stop`."""
        size = self.source.batch_size
        summary: Summary = {}
        for index in range(start // size, math.ceil(stop / size)):
            used = slice(max(start - index * size, 0), stop - index * size)
            outputs = self._evaluate(index).items()
            batch = {n: Moments.of(x[..., used]) for n, x in outputs if not n.startswith(RAW)}
            summary = merge(summary, batch)
        return summary

    def samples(self, index: int) -> dict[str, Floats]:
        """Every output of one batch, with paths along the first axis."""
        return {
            name.removeprefix(RAW): x if name.startswith(RAW) else np.moveaxis(x, -1, 0)
            for name, x in self._evaluate(index).items()
        }
