"""The random numbers of one path: what a sampler hands to a process.

A draw is a Poisson number of *candidates*, each with a uniform time, a uniform thinning level and
the uniform numbers behind its mark. A sampler may supply any of these. The rest are made from the
draw's seed inside the compiled program, which is faster than passing them in.
"""

import enum
from collections.abc import Callable
from dataclasses import field, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.cpu.generator import key_from
from malliax._core.cpu.tiles import tiled_vmap
from malliax._core.pytree import pytree, static
from malliax._core.types import Array, Law, Numeric, PyTree
from malliax.laws.density import sample, sample_each
from malliax.laws.quantiles import from_tails
from malliax.paths.coordinates import Group

#: Slots of padding that every path has: one for an added event, and one that is always left.
SPARE_SLOTS = 2
#: The most slots that a path may grow to, which keeps one batch well under 1 GB.
MOST_SLOTS = 1_000_000


class OutOfRoom(ValueError):
    """A path needs more slots than its draw has."""


class Purpose(enum.IntEnum):
    """The independent streams of random numbers that one draw's seed gives."""

    TIMES = 0
    MARKS = 1
    LATENT = 2
    THINNING = 3
    #: A random intensity.
    INTENSITY = 4
    #: Random directions, for searches and trace estimates.
    PROBE = 5
    NEW_EVENT = 6
    #: The offset of a quadrature grid.
    GRID = 7
    USER = 8
    SAMPLER = 9
    RATE = 10
    CHOICE = 11
    #: The candidates that continue a draw.
    GAPS = 12
    #: The seeds of several streams.
    STREAMS = 13
    #: What a path that is coupled to another needs besides.
    COUPLING = 14
    QUASI_RANDOM = 15
    START = 16


@pytree
class Draw:
    """`count` candidates in `width` slots. The draws of a batch are stacked on a first axis.

    Attributes:
        count: The number of candidates.
        seed: Two 32-bit words, from which all that is not supplied is made.
        mean: The mean of `count` under the model's own law.
        ordered: Whether the candidates are in time order.
        coupled: Whether `mean` is a ceiling above the model's own, so that even a constant rate
            must be thinned. Thinning one draw to several rates couples their paths.
        leading: In a draw that is not ordered, how many slots at the front hold the earliest
            candidates, in order. A negative number means the latest ones, from the horizon back.
        fractions: Supplied times, as fractions of the horizon, with shape (width,).
        levels: Supplied thinning levels, with shape (width,).
        tails: Supplied uniform numbers for some laws, as `from_tails` takes them.
        weight: The draw's likelihood under the model over that under the sampler. None means 1.
        strata: Where the sampler placed the draw. Only that sampler reads it.
        replicate: The number of the path's independent replicate in a quasi-random run.
        half: 0 or 1 to use only that half of the candidates. The halves are independent paths.
        owned: The slots that the process may use, if it shares the draw with others.
        tiled: Whether the run is long enough to repay compiling `map` for tiles of paths.
        streamed: Whether the paths make their own steps, and are not stored. A count of −1 then
            marks a path that only fills up its batch.
        uneven: Whether such paths differ so much in length that they are best run one at a time.
    """

    count: Array
    seed: Array
    mean: Array
    width: int = static()
    ordered: bool = static()
    coupled: bool = static(default=False)
    fractions: Array | None = None
    levels: Array | None = None
    tails: dict[Group, Array] = field(default_factory=dict)
    weight: Array | None = None
    strata: PyTree = None
    replicate: Array | None = None
    leading: int = static(default=0)
    half: Array | None = None
    owned: Array | None = None
    tiled: bool = static(default=False)
    streamed: bool = static(default=False)
    uneven: bool = static(default=False)

    @classmethod
    def fixed(cls, count: int, width: int) -> Self:
        """Return a draw of `count` evenly spaced candidates, for tracing a model."""
        return cls(
            np.array(count, np.int32),
            np.zeros(2, np.uint32),
            np.ones(()),
            width,
            ordered=True,
            fractions=np.minimum(np.arange(1, width + 1) / (count + 1), 1.0),
        )

    def map(self, function: Callable[..., PyTree], *others: PyTree) -> PyTree:
        """Apply `function(draw, *others)` to each draw of a batch, over every first axis."""
        if self.streamed:
            return tiled_vmap(function, self, *others, always=True, alone=self.uneven)
        if self.tiled:
            return tiled_vmap(function, self, *others, size=self.width)
        return jax.vmap(function)(self, *others)

    def key(self, purpose: Purpose) -> Array:
        """Return the key of one independent stream, which differs between the two halves."""
        key = jax.random.fold_in(key_from(self.seed), int(purpose))
        return key if self.half is None else jax.random.fold_in(key, self.half)

    def user_key(self) -> Array:
        """Return a key of JAX's default generator, for a user's code."""
        data = jax.random.key_data(self.key(Purpose.USER))
        return jax.random.wrap_key_data(data, impl="threefry2x32")

    def time_fractions(self) -> Array:
        """Return the candidates' times as fractions of the horizon, with shape (width,)."""
        return self._shared_uniforms(Purpose.TIMES) if self.fractions is None else self.fractions

    def thinning_levels(self) -> Array:
        """Return a uniform level for each candidate, which thinning compares with the intensity.

        In a halved draw the levels are shifted, so that those of this `half` lie in [0, ½).
        """
        levels = self._shared_uniforms(Purpose.THINNING) if self.levels is None else self.levels
        return levels if self.half is None else levels - self.half / 2

    def variates(self, group: Group, law: Law, by_slot: bool = False) -> Array:
        """Return the path's draws from `law`: from the group's `tails`, or else from the seed.

        With `by_slot`, a slot's draw does not depend on the width, so it stays the same when the
        draw is widened.
        """
        sampler = sample_each if by_slot else sample
        key = self.key(Purpose[group.field.strip("_").upper()])
        shape = group.draws(self.width)
        if group not in self.tails:
            return sampler(law, key, shape)
        supplied = from_tails(law, self.tails[group])
        if not shape or len(supplied) == self.width:
            return supplied
        # A widened draw continues with its own numbers, which no other draw from this key shares.
        more = sampler(law, jax.random.fold_in(key, 1), (self.width - len(supplied),))
        return jnp.concatenate([supplied, more])

    def gaps(self) -> tuple[Array, Array]:
        """Return a unit Poisson process that goes on past the candidates while slots last.

        The results are each slot's distance from the one before, and the mask of the slots that
        hold a point. The process is known up to the sum of those distances. Any supplied times must
        be in order.
        """
        slots = np.arange(self.width, dtype=np.int32)
        usable = (slots < self.width - SPARE_SLOTS) & (True if self.owned is None else self.owned)
        further = jax.random.exponential(self.key(Purpose.GAPS), slots.shape)
        # Each half has its own keys, and so is independent of the other without any candidates.
        if self.fractions is None or self.half is not None:
            return jnp.where(usable, further, 0.0), usable
        supplied = jnp.diff(jnp.where(slots < self.count, self.fractions, 1.0), prepend=0.0)
        return self.mean * supplied + jnp.where(
            usable & (slots >= self.count), further, 0.0
        ), usable

    def widened(self, width: int) -> Self:
        """Return the batch with `width` slots, and the same numbers in the slots that it had."""

        def padded(x: Array | None) -> Array | None:
            more = (0, 0), (0, width - self.width)
            return None if x is None else np.pad(x, more, constant_values=1.0)

        return replace(
            self, width=width, fractions=padded(self.fractions), levels=padded(self.levels)
        )

    def weighted(self, x: Numeric) -> Numeric:
        """Multiply a sample, or a batch's on a last axis, by the importance weight."""
        return x if self.weight is None else x * self.weight

    def _shared_uniforms(self, purpose: Purpose) -> Array:
        """Return a uniform number for each slot, which is the same for both halves."""
        return jax.random.uniform(replace(self, half=None).key(purpose), (self.width,))
