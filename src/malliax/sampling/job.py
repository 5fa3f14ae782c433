"""A compiled function of one path, run over batches of draws."""

import math
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from malliax._compiler import Compiled, fused_sums
from malliax._precision import in_float64
from malliax._pytree import pytree, static
from malliax._types import Array
from malliax.processes.draw import Draw
from malliax.realise import INTENSITY_FAULT
from malliax.results.moments import Moments, central_sums
from malliax.sampling.source import Batch, Source

#: A pytree that maps one draw to named arrays. Its output `fault` must be false.
Kernel: TypeAlias = Callable[[Draw], Mapping[str, Array]]
Summary: TypeAlias = dict[str, Moments]

#: Outputs with this prefix are for pilots. They are not summarised.
RAW = "raw "


def merge(first: Summary, second: Summary) -> Summary:
    return {name: first[name].merge(second[name]) for name in first} if first else second


@pytree
class _Outputs:
    """Every output with paths first, and `central_sums` of the columns that `layout` lists."""

    samples: Mapping[str, Array]
    sums: Array
    fault: Array
    layout: tuple[tuple[str, tuple[int, ...]], ...] = static()


@Compiled
def _run_batch(kernel: Kernel, batch: Batch, used: Array) -> _Outputs:
    samples = dict(jax.vmap(kernel)(batch.draws()))
    fault = samples.pop("fault").any()
    summarised = {name: x for name, x in samples.items() if not name.startswith(RAW)}
    layout = tuple((name, x.shape[1:]) for name, x in summarised.items())
    if not summarised:
        return _Outputs(samples, jnp.zeros((5, 0)), fault, layout)
    columns = jnp.concatenate([x.reshape(len(used), -1).T for x in summarised.values()])
    return _Outputs(samples, jnp.stack(central_sums(columns, used, fused_sums)), fault, layout)


_alone = threading.Lock()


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
    def _evaluate(self, index: int, used: Array) -> _Outputs:
        batch = self.source.batch(index)
        if batch.width in self._warm_widths:
            outputs = _run_batch(self.kernel, batch, used)
        else:
            # Threads that start together would each compile the program.
            with _alone:
                self.kernel = jax.device_put(self.kernel)
                outputs = jax.block_until_ready(_run_batch(self.kernel, batch, used))
                if not _run_batch.must_run_alone(self.kernel, batch, used):
                    self._warm_widths.add(batch.width)
        if np.asarray(jax.block_until_ready(outputs).fault):
            raise ValueError(INTENSITY_FAULT)
        return outputs

    def summarise(self, start: int, stop: int) -> Summary:
        """The moments of the paths from `start` up to `stop`."""
        size, total = self.source.batch_size, None
        for index in range(start // size, math.ceil(stop / size)):
            numbers = index * size + np.arange(size)
            used = (start <= numbers) & (numbers < stop)
            outputs = self._evaluate(index, used)
            moments = Moments(int(used.sum()), *np.asarray(outputs.sums))
            total = moments if total is None else total.merge(moments)
        assert total is not None
        summary, first = {}, 0
        for name, shape in outputs.layout:
            summary[name] = total[first + np.arange(math.prod(shape)).reshape(shape)]
            first += math.prod(shape)
        return summary

    def samples(self, index: int) -> dict[str, Array]:
        """Every output of one batch, with paths along the first axis."""
        outputs = self._evaluate(index, np.ones(self.source.batch_size, bool))
        samples = jax.tree.map(np.asarray, outputs.samples)
        return {name.removeprefix(RAW): x for name, x in samples.items()}
