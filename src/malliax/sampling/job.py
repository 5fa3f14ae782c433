"""A function of a batch of draws, run over a source."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from malliax._precision import in_float64
from malliax.processes.draw import Draw
from malliax.results.moments import Moments
from malliax.sampling.source import Source


def spans(start: int, stop: int, size: int) -> Iterator[tuple[int, int]]:
    """The range cut at the multiples of `size`."""
    for edge in range(start // size * size, stop, size):
        yield max(edge, start), min(edge + size, stop)


def joined(parts: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=-1), *parts)


@dataclass(frozen=True)
class Summary:
    """The moments of a record of arrays, packed in one row so that merging them is cheap."""

    moments: Moments
    #: The record, with the positions of each array's entries in `moments`.
    layout: Any

    @classmethod
    def of(cls, outputs: Any) -> "Summary":
        leaves, record = jax.tree.flatten(outputs)
        rows = [x.reshape(math.prod(x.shape[:-1]), x.shape[-1]) for x in leaves]
        ends = np.cumsum([len(x) for x in rows])
        places = [
            np.arange(end - len(row), end).reshape(x.shape[:-1])
            for x, row, end in zip(leaves, rows, ends, strict=True)
        ]
        return cls(
            Moments.of(np.concatenate(rows, dtype=float)), jax.tree.unflatten(record, places)
        )

    def merge(self, other: "Summary") -> "Summary":
        return Summary(self.moments.merge(other.moments), self.layout)

    def unpacked(self) -> Any:
        return jax.tree.map(self.moments.__getitem__, self.layout)


@dataclass(frozen=True)
class Job:
    """`function` maps a batch of draws to a record of arrays, with paths on their last axis."""

    function: Callable[[Draw], Any]
    source: Source

    def _batches(self, start: int, stop: int) -> Iterator[Any]:
        for block in spans(start, stop, self.source.block_size):
            for draws, used in self.source.block(*block):
                yield jax.tree.map(lambda x, n=used: np.asarray(x)[..., :n], self.function(draws))

    @in_float64
    def outputs(self, start: int, stop: int) -> list[Any]:
        return list(self._batches(start, stop))

    @in_float64
    def summarise(self, start: int, stop: int) -> Summary:
        return functools.reduce(Summary.merge, map(Summary.of, self._batches(start, stop)))
