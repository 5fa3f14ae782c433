"""Randomised quasi-Monte Carlo: a path's leading uniform numbers from scrambled Sobol points.

The first coordinate of a point gives the number N of candidate events, by inversion. The next ones
give the latent variable, and then in turn the time and the mark of each *leading* candidate,
counted from the end of the horizon that F depends on most. Given N, the k-th distance from that end
is

    a_k = 1 − exp(−Σ_{j ≤ k} E_j / (N − j + 1)),

as a fraction of the horizon, with independent exponential E_j (Rényi's representation of order
statistics). The other candidates are uniform beyond the last of these, and take plain random
numbers. Every path therefore has the model's own law, whatever the model.

A run is made of replicates, which are independent scramblings of the same points. Its error bar
comes from the spread of their means, and assumes that there are enough of them to be near normal.

The points are SciPy's, under Owen's nested scrambling: every binary digit of a coordinate is
flipped by a random function of the digits before it. That keeps the points evenly spread, makes
each of them uniform on the unit cube, and gives a replicate's mean a nearly normal law, which a
random digital shift does not. With the digits in reverse order, additions and multiplications are
such functions, as they carry upward only. This is the hash-based scrambling of Laine and Karras.

`engine.plan.quasi_random` chooses the layout of the points, and a `Source` applies it.
"""

import functools
import threading
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray
from scipy.stats import qmc

from malliax._core.arrays import array_module
from malliax._core.compiling.cache import cached
from malliax._core.compiling.compiler import Compiled
from malliax._core.pytree import pytree, static
from malliax._core.types import Array, Floats, Ints
from malliax.engine.run.sorting import poisson_quantiles
from malliax.paths.coordinates import Group
from malliax.paths.processes.draw import Draw, Purpose
from malliax.results.moments import REPLICATES

#: The most points of a replicate, which bounds the table of points at 10 MB.
POINTS = 1 << 15
#: The coordinates of a point: enough for the time and a scalar mark of each leading candidate.
COORDINATES = 80
_Word = np.uint32
_loading = threading.Lock()


def _reversed(x: Array) -> Array:
    """Each 32-bit word with its bits in the opposite order."""
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        x = (x >> _Word(shift)) & _Word(mask) | (x & _Word(mask)) << _Word(shift)
    return x >> _Word(16) | x << _Word(16)


@functools.cache
def sobol_words() -> NDArray[np.uint32]:
    """The Sobol points as bit-reversed words, with shape (`POINTS`, `COORDINATES`)."""
    # SciPy loads its direction numbers at the first use, and two threads at once corrupt them.
    with _loading:
        points = qmc.Sobol(COORDINATES, scramble=False, bits=32).random(POINTS)
    return np.asarray(_reversed((points * 2.0**32).astype(_Word)))


def scrambled(words: Array, keys: Array) -> Array:
    """Scramble some of the `sobol_words` into uniform numbers in (0, 1), in NumPy or traced.

    `keys` has a last axis of two random words, and otherwise broadcasts against `words`.
    """
    first, second = keys[..., 0], keys[..., 1]
    x = (words + first) * (second | _Word(1))
    x = (x ^ x * _Word(0x9E3779B2)) + second
    x = _reversed(x ^ x * _Word(0x6A09E666))
    # A signed word is quicker to convert, and flipping the first digit is a scrambling too.
    return array_module(x).asarray(x).view(np.int32) * 2.0**-32 + (0.5 + 2.0**-33)


class QuasiRandomTuning(NamedTuple):
    #: A run has between this many replicates and twice as many. More points in each would gain
    #: more, and leave the error bar itself too uncertain.
    fewest_replicates: int = 30
    #: Candidates that take coordinates. Later coordinates of a Sobol point gain little.
    most_leading: int = 36


TUNING = QuasiRandomTuning()


def replicate_size(paths: int) -> int:
    """The points in each replicate of a run: a power of 2, as only that many are evenly spread."""
    return min(1 << max((paths // TUNING.fewest_replicates).bit_length() - 1, 0), POINTS)


@pytree
class PointLayout:
    """Which of a path's random numbers take a point's coordinates, besides the count.

    Attributes:
        sizes: The groups whose draws take coordinates, each with its uniform numbers a draw.
        has_times: Whether the times take coordinates.
        from_end: Whether candidates are counted back from the horizon.
    """

    sizes: tuple[tuple[Group, int], ...] = static()
    has_times: bool = static()
    from_end: bool = static()

    def numbers(self, per_event: bool) -> int:
        """How many coordinates each leading candidate takes, or else the path as a whole."""
        own = sum(size for group, size in self.sizes if group.per_event == per_event)
        return own + (self.has_times if per_event else 1)

    def leading(self, width: int) -> int:
        """How many candidates of a path with `width` slots take coordinates."""
        room = (COORDINATES - 1 - self.numbers(False)) // max(self.numbers(True), 1)
        return min(room, TUNING.most_leading, width)


class Points(NamedTuple):
    """The Sobol point and the scrambling that each of some paths takes."""

    #: Each point's place in the Sobol sequence, and the row of `keys` that scrambles it.
    place: Ints
    row: Ints
    keys: Array  # (rows, COORDINATES, 2)
    #: The number of the replicate in the first row.
    first: int

    def part(self, paths: Ints) -> Self:
        """The points of the paths with these indices."""
        return self._replace(place=self.place[paths], row=self.row[paths])

    def coordinate(self, number: int) -> Floats:
        """One scrambled coordinate of each path's point, computed on the host."""
        words = _column(number)[self.place]
        return np.asarray(scrambled(words, np.take(self.keys[:, number], self.row, axis=0)))


@dataclass(frozen=True)
class QuasiRandom:
    """The cutting of the paths from `origin` on into replicates of `size` points each.

    Attributes:
        least_effect: A floor on the reported variance, as a share of that of independent paths.
    """

    layout: PointLayout
    least_effect: float
    origin: int = 0
    size: int = 1

    def spanning(self, start: int, stop: int) -> Self:
        """The replicates for a run, or a stage of one, of the paths from `start` up to `stop`."""
        return replace(self, origin=start, size=replicate_size(stop - start))

    def points(self, sequence: np.random.SeedSequence, start: int, stop: int) -> Points:
        """The points of the paths from `start` up to `stop`.

        A replicate's scrambling depends only on its number, the origin and the seed's `sequence`,
        so the blocks of one replicate may be drawn on different workers.
        """
        replicate, index = np.divmod(np.arange(start, stop) - self.origin, self.size)
        first = int(replicate[0])
        keys = np.zeros((2 * REPLICATES, COORDINATES, 2), np.uint32)
        # A counter-based generator can start at any replicate.
        words = np.random.Philox(sequence, [COORDINATES // 4 * first, self.origin, 0, 0])
        rows = int(replicate[-1]) - first + 1
        keys[:rows] = words.random_raw((rows, COORDINATES, 1)).view(np.uint32)
        return Points(index.astype(np.int32), (replicate - first).astype(np.int32), keys, first)

    def selectors(self, points: Points) -> Floats:
        """A uniform number for each path, with which a sampler chooses among its components."""
        return points.coordinate(COORDINATES - 1)

    def counts(self, points: Points, means: Floats | float) -> Ints:
        """Each path's Poisson number of candidates, from its first coordinate."""
        return poisson_quantiles(points.coordinate(0), means)

    def unplaced(self, counts: Ints, width: int) -> Ints:
        """How many of each path's candidates have plain random times."""
        return np.maximum(counts - self.layout.has_times * self.layout.leading(width), 0)

    def supply(self, draws: Draw, points: Points) -> Draw:
        """Put the points' coordinates into a batch of plain draws.

        If the draws have `fractions`, those must be the sorted times of the `unplaced` candidates.
        """
        shape = _Shape(self.layout, self.layout.leading(draws.width))
        numbers = _numbers(shape, _words(), points.keys, points.place, points.row)
        # Each step is its own program, since XLA would repeat it in every loop that reads it.
        distances = _distances(shape, numbers, draws.count) if self.layout.has_times else None
        fractions, tails = _placed(shape, draws, numbers, distances)
        replicate = (points.first + points.row) % REPLICATES
        leading = shape.leading * self.layout.has_times * (-1) ** self.layout.from_end
        return replace(
            draws, fractions=fractions, tails=tails, replicate=replicate, leading=leading
        )


@pytree
class _Shape:
    """The static arguments of the programs below: a layout, and its leading candidates."""

    layout: PointLayout
    leading: int = static()


@cached
def _words() -> jax.Array:
    return jax.device_put(sobol_words())


@functools.cache
def _column(number: int) -> Array:
    return np.ascontiguousarray(sobol_words()[:, number])


@partial(Compiled, elementwise=True)
def _numbers(shape: _Shape, words: Array, keys: Array, index: Array, row: Array) -> Array:
    """The coordinates in use, with shape (paths, coordinates)."""
    size = shape.layout.numbers(False) + shape.leading * shape.layout.numbers(True)
    own = (jnp.asarray(x)[:, :size].at[y] for x, y in ((words, index), (keys, row)))
    return scrambled(*(x.get(mode="promise_in_bounds", wrap_negative_indices=False) for x in own))


def _per_event(shape: _Shape, numbers: Array) -> jax.Array:
    """Rearrange the last axis of coordinates to (leading candidates, coordinates of each)."""
    own = jnp.asarray(numbers)[..., shape.layout.numbers(False) :]
    return own.reshape(*own.shape[:-1], shape.leading, -1)


@partial(Compiled, elementwise=True)
def _distances(shape: _Shape, numbers: Array, counts: Array) -> Array:
    """Each leading candidate's distance from the end, as a fraction, with paths last."""

    def step(beyond: jax.Array, row: tuple[Array, Array]) -> tuple[jax.Array, jax.Array]:
        logs, rank = row
        beyond *= jnp.exp(logs / jnp.maximum(counts - rank, 1.0))
        return beyond, 1 - beyond

    rows = jnp.log(_per_event(shape, numbers)[..., 0]).T, jnp.arange(shape.leading, dtype=float)
    return jax.lax.scan(step, jnp.ones(len(counts)), rows)[1]


@partial(Compiled, elementwise=True)
def _placed(
    shape: _Shape, draws: Draw, numbers: Array, distances: Array | None
) -> tuple[Array | None, dict[Group, Array]]:
    """The `fractions` and the `tails` of the draws, with the leading candidates in their slots."""
    layout = shape.layout
    leading = shape.leading
    slots = jnp.arange(draws.width, dtype=jnp.int32)
    is_reversed = layout.from_end and draws.ordered

    def one(draw: Draw, numbers: Array, distances: Array | None) -> tuple[Array | None, dict]:
        rank = draw.count - 1 - slots if is_reversed else slots

        def led(own: Array, others: Array) -> jax.Array:
            """`own` in the slots of the leading candidates, and `others` in the rest."""
            if not is_reversed:
                return jnp.concatenate([own, others[: draw.width - leading]])
            is_led = jnp.expand_dims((rank >= 0) & (rank < leading), range(1, own.ndim))
            return jnp.where(is_led, jnp.asarray(own)[jnp.clip(rank, 0, leading - 1)], others)

        fractions = draw.fractions
        tails = {}
        if distances is not None:
            last = distances[-1]
            others = (1 - distances[-1]) * draw.time_fractions()
            both = (1 - distances, others) if layout.from_end else (distances, last + others)
            fractions = led(*both)
            fractions = jnp.where(slots < draw.count, fractions, 1.0) if draw.ordered else fractions
        each = _per_event(shape, numbers)[:, layout.has_times :]
        whole = numbers[1:]
        for number, (group, size) in enumerate(layout.sizes):
            if group.per_event:
                uniforms = each[:, :size]
                each = each[:, size:]
            else:
                uniforms = jnp.asarray(whole[:size])
                whole = whole[size:]
            # A law draws for itself in the slots after those that are supplied.
            if group.per_event and is_reversed:
                key = jax.random.fold_in(draw.key(Purpose.QUASI_RANDOM), number)
                uniforms = led(uniforms, jax.random.uniform(key, (draw.width, size)) + 2.0**-53)
            tails[group] = jnp.where(uniforms < 0.5, -uniforms, 1 - uniforms)
        return fractions, tails

    return jax.vmap(one, (0, 0, 1))(draws, numbers, distances)
