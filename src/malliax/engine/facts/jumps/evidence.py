"""From single segments to a verdict on whether a function jumps.

`search_segment` is traced, and bisects one segment. `gather_evidence` runs on the host, and asks
for rounds of such segments. A site is cleared only once it has been seen to flip without a jump, so
the segments widen until it does.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.tracing.smoothness import WATCHED, Kind
from malliax._core.tracing.watching import Watched
from malliax._core.types import Array, Bools, Floats, Numeric, PyTree
from malliax.engine.facts.jumps.bisection import find_break, find_flip
from malliax.engine.facts.jumps.tolerances import TOLERANCES


class EvidenceTuning(NamedTuple):
    #: Harmless flips that clear a site. One that jumps at a tenth of its flips passes 0.6% of the
    #: time.
    enough_flips: int = 48
    #: The first segments, in units of the input's size: near enough to stay in the same regime.
    first_lengths: tuple[float, float] = (0.01, 0.3)
    #: The longest segment, in units of the input's size or of 1, whichever is larger. It reaches a
    #: switch that is set in units a billion times those of the input.
    longest: float = 1e9
    #: Rounds of widening, each about a thousand times as wide as the last. This bounds the time.
    most_rounds: int = 8
    #: An opaque function is probed no further than this many times the size of its input, or 1,
    #: since it may be undefined far from where it is used.
    opaque_reach: float = 10.0
    #: Jumps that it takes to tell a few fixed places from a continuum that reaches the start.
    jumps_to_locate: int = 8
    #: Bisection finds the first flip, so only this share of the segments begin at the start. The
    #: others begin further on, past any harmless flip.
    from_start: float = 0.25


TUNING = EvidenceTuning()


class JumpSearchResult(NamedTuple):
    """What one segment shows of G outputs, which have S sites between them.

    The results of many segments are stacked on a last axis.
    """

    #: The sites that flip at the place found.
    flipped: Array  # (S,)
    length: Array  # ()
    #: How far along the segment the flip lies.
    distance: Array  # ()
    #: Whether each output jumps at the flip.
    jumps: Array  # (G,)
    #: Whether autodiff misses a change in an output that passes through an opaque operation.
    breaks: Array  # (G,)
    #: Whether any output has an operation of which nothing is known.
    opaque: Array  # ()
    #: For each output, the index in `WATCHED` of each site that reaches it, or −1.
    kinds: Array  # (G, S)
    #: The size of the jump in each component of the first output. A pole has none.
    heights: Array


def search_segment(
    function: Callable[[PyTree], Sequence[PyTree]],
    point: Callable[[Array], PyTree],
    length: Array,
    key: Array,
    quick: bool = False,
) -> JumpSearchResult:
    """Search `function(point(distance))` for a jump, at distances from 0 to `length`.

    One randomly chosen site among those that flip is followed. Outputs that pass through an opaque
    operation are searched for a break as well.

    Args:
        function: Returns G outputs, each a pytree of arrays. Only its sites are watched.
        point: Gives the input of `function` at a distance. It is taken to be smooth.
        quick: Whether to halve fewer times, which places a flip roughly and ignores small jumps.
    """

    def flat(x: PyTree) -> list[Array]:
        groups = [jax.tree.leaves(output) or [0.0] for output in function(x)]
        return [jnp.concatenate([jnp.ravel(jnp.asarray(y, float)) for y in ys]) for ys in groups]

    watched = Watched(flat, point(jnp.zeros(())))
    sizes = [x.size for x in watched.shapes]

    def by_output(flags: Array) -> Array:
        return jnp.stack([x.any() for x in jnp.split(flags, np.cumsum(sizes)[:-1])])

    key, start_key = jax.random.split(key)
    start = length * jnp.maximum(jax.random.uniform(start_key) - TUNING.from_start, 0.0)

    def curve(s: Array) -> tuple[Array, Array]:
        outputs, signatures = watched(point(start + s * (length - start)))
        return jnp.concatenate(outputs), signatures

    kinds = [
        [WATCHED.index(x.kind) if x in reach.sites else -1 for x in watched.sites]
        for reach in watched.reaches
    ]
    nothing = jnp.zeros(len(sizes), bool)
    opaque = [reach.has(Kind.OPAQUE) for reach in watched.reaches]
    seen = JumpSearchResult(
        flipped=jnp.zeros(0, bool),
        length=length,
        distance=length,
        jumps=nothing,
        breaks=nothing,
        opaque=np.array(any(opaque)),
        kinds=np.array(kinds, int),
        heights=jnp.zeros(sizes[0]),
    )
    if any(opaque):
        broken = find_break(lambda s: jnp.concatenate(flat(point(s * length)))).jumps
        seen = seen._replace(breaks=by_output(broken) & np.array(opaque))
    if not watched.sites:
        return seen
    priority = jax.random.uniform(key, (len(watched.sites),))
    # Rounding to float32 moves F by less than any estimate resolves, and leaves its slope alone.
    precise = np.array([x.kind != Kind.CAST and not quick for x in watched.sites])
    halvings = TOLERANCES.quick_halvings if quick else TOLERANCES.flip_halvings
    flip = find_flip(curve, priority, precise, halvings)
    # A harmless flip at the very start comes from a tie, and says nothing of other flips.
    tied = (start + flip.sides[0] == 0) & ~flip.jumps.any()
    usable = flip.flipped.any() & ~jnp.isnan(flip.values).any() & ~tied
    at_pole = jnp.any(flip.flipped & np.array([x.kind == Kind.POLE for x in watched.sites]))
    return seen._replace(
        flipped=flip.flipped & usable,
        distance=start + flip.sides[0] * (length - start),
        jumps=by_output(flip.jumps) & usable,
        heights=jnp.where(flip.jumps & usable & ~at_pole, flip.height, 0.0)[: sizes[0]],
    )


class SegmentLengths(NamedTuple):
    """The range of the lengths in one round of segments, in units of the input's size."""

    shortest: Numeric
    longest: Numeric
    #: Whether a segment may change the input's sign.
    crosses_zero: Numeric

    def draw(self, key: Array) -> Array:
        """Draw one length from the log-uniform law on this range."""
        return self.shortest * (self.longest / self.shortest) ** jax.random.uniform(key)


def _widening_segments(size: float) -> Iterator[SegmentLengths]:
    """Yield the lengths of each round, for an input of this `size`.

    The rounds widen while the input keeps its sign, and then widen again across 0.
    """
    yield SegmentLengths(*TUNING.first_lengths, False)
    widest = TUNING.longest / np.clip(size, 1e-290, 1.0)
    count = int(np.clip(np.log10(widest) // 3, 3, TUNING.most_rounds))
    edges = np.geomspace(TUNING.first_lengths[1], widest, count + 1)
    for crosses_zero in (False, True):
        yield from (SegmentLengths(edges[k], edges[k + 1], crosses_zero) for k in range(count))


class Verdict(NamedTuple):
    """What all the searches in one input have shown of G outputs, and the J jumps that they met."""

    #: Whether the output jumps. Jumps that keep clear of a parameter's value do not count here.
    jumps: Bools  # (G,)
    #: Whether a switch that reaches the output never flipped, so that nothing was shown of it.
    untested: Bools  # (G,)
    #: How far each jump lies from the start, in units of the input's size.
    distances: Floats  # (J,)
    #: The size of each jump in the M components of the first output.
    heights: Floats  # (M, J)

    @property
    def is_continuous(self) -> bool:
        """Whether every output was shown not to jump."""
        return not np.any(self.jumps | self.untested)


def gather_evidence(
    search: Callable[[int, SegmentLengths], JumpSearchResult],
    size: float,
    strict: Sequence[bool],
    local: bool,
) -> Verdict:
    """Decide whether each output is continuous, from as many rounds of `search` as it takes.

    The rounds end at the first output that jumps, so the verdict says nothing of the others then.

    Args:
        search: Gives the results of a numbered round, with segments on the last axis.
        size: The size of the input, which is the unit of the lengths.
        strict: For each output, whether a switch that never flips counts against it.
        local: Whether the segments all start at one point, and only a jump at that point matters.
    """
    seen: list[JumpSearchResult] = []
    reach = TUNING.opaque_reach / min(size, 1.0)
    for number, lengths in enumerate(_widening_segments(size)):
        if seen:
            kinds = seen[0].kinds[..., 0]
            flips = sum(x.flipped.sum(axis=-1) for x in seen)
            wanted = (kinds >= 0).any(axis=0)
            if lengths.crosses_zero:
                wanted = (kinds[np.array(strict)] == WATCHED.index(Kind.SWITCH)).any(axis=0)
            opaque = seen[0].opaque.any() and not lengths.crosses_zero and lengths.shortest < reach
            if not opaque and not np.any(wanted & (flips < TUNING.enough_flips)):
                continue
        found = search(number, lengths)
        in_reach = (found.length < reach) & (not lengths.crosses_zero)
        seen.append(found._replace(breaks=found.breaks & in_reach))
        verdict = _verdict(seen, strict, local)
        if verdict.jumps.any():
            break
    return verdict


def _verdict(seen: list[JumpSearchResult], strict: Sequence[bool], local: bool) -> Verdict:
    every = JumpSearchResult(*(np.concatenate(x, axis=-1) for x in zip(*seen, strict=True)))
    jumps = np.array(every.breaks.any(axis=-1))
    untested = np.zeros_like(jumps)
    for output, kinds in enumerate(every.kinds[..., 0]):
        for site in np.flatnonzero(kinds >= 0):
            kind = WATCHED[kinds[site]]
            flipped = every.flipped[site]
            distances = np.asarray(every.distance[flipped & every.jumps[output]])
            jumps[output] |= len(distances) > 0 and not (
                local and _keeps_clear_of_start(distances, kind)
            )
            untested[output] |= kind == Kind.SWITCH and strict[output] and not flipped.any()
    met = every.jumps.any(axis=0)
    return Verdict(
        jumps, untested, np.asarray(every.distance[met]), np.asarray(every.heights[:, met])
    )


def _keeps_clear_of_start(distances: Floats, kind: Kind) -> bool:
    """Whether jumps at these `distances` leave the expectation differentiable at the start.

    They do if they lie at a few fixed places, or are poles beyond a gap. Places that vary from path
    to path form a continuum, which is taken to reach the start.
    """
    nearest = distances.min()
    if len(distances) < TUNING.jumps_to_locate or nearest < TOLERANCES.at_start:
        return False
    if kind == Kind.POLE:
        return bool(nearest > TOLERANCES.pole_gap * np.median(distances))
    return bool(np.mean(np.diff(np.sort(distances)) < TOLERANCES.same_place * nearest) > 0.5)
