"""Independent processes on one horizon, as one process with several kinds of event.

The streams share one draw. Each slot goes to a stream with a chance in proportion to that stream's
bound, which splits a Poisson process of candidates into independent ones. If every rate is constant
on a path and some are random, the streams are instead superposed: one Poisson process runs at the
total rate, and each event then chooses its stream. The likelihood is the product of the streams'
own.

A slot has a mark from every stream's law, of which a functional sees only that of the slot's
stream. The marks so stay independent draws from one `Joint` law, as every estimator expects.
`marked_streams` says which component of that law belongs to which kinds of event.
"""

import copy
import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from malliax._core.arguments import is_traced
from malliax._core.arrays import ascending_order
from malliax._core.precision import in_float64
from malliax._core.types import Array, Floats, Law, Numeric, PyTree
from malliax.laws.composition import widened
from malliax.laws.density import type_of_draws
from malliax.laws.joint import Joint
from malliax.laws.quantiles import uniforms_in
from malliax.paths.coordinates import CHOICE, MARKS, RATE, Group, placed
from malliax.paths.events import Events, UnlikeMarks, close_gaps, select, taken
from malliax.paths.processes.base import Origin, Process, compacted
from malliax.paths.processes.draw import MOST_SLOTS, Draw, Purpose
from malliax.paths.processes.faults import worst
from malliax.paths.processes.intervals import Intervals
from malliax.paths.processes.mixed import MixedPoisson, at_steady_rate
from malliax.paths.processes.poisson import Poisson

#: The part of a coupled draw that all streams share evenly, so that a rate can rise from 0.
_EVEN_SHARE = 0.2


class Streams(Process):
    """Independent processes on one horizon, such as the claims of several lines of business.

    In a functional, `events["name"]` is one stream's path. `events` itself is the merged one, whose
    `kinds` number the streams in the order given, and which has marks if their shapes agree.

    Args:
        streams: A dict from names to processes.

    Raises:
        TypeError: `streams` is not such a dict.
        ValueError: The horizons differ.

    Example:
        >>> orders = mx.Streams({"buy": mx.Poisson(3.0, 1.0), "sell": mx.Poisson(1.0, 1.0)})
        >>> net = mx.Model(orders, lambda params, path: path["buy"].count - path["sell"].count)
        >>> print(f"{mx.sample(net, {}, paths=1e4, seed=0).mean():.1f}")
        2.0
    """

    def __init__(self, streams: Mapping[str, Process]) -> None:
        if not isinstance(streams, Mapping) or not streams:
            raise TypeError(f'streams must be a dict {{"name": process, ...}}; got {streams!r}.')
        for name, x in streams.items():
            if not isinstance(name, str) or not isinstance(x, Process):
                raise TypeError(f"streams must map names to processes; got {name!r}: {x!r}.")
        horizons = {name: x.horizon for name, x in streams.items()}
        if not is_traced(horizons) and len(set(horizons.values())) > 1:
            raise ValueError(f"streams must all have the same horizon; got {horizons}.")
        self.streams = dict(streams)
        each = list(streams.values())
        super().__init__(each[0].horizon, None)
        self.has_independent_events = all(x.has_independent_events for x in each)
        self.truncation_probability = sum(x.truncation_probability for x in each)
        self.needs_trial = any(x.needs_trial for x in each)
        self.rates_can_vanish = any(x.rates_can_vanish for x in each)
        self.is_clocked = any(x.is_clocked for x in each)
        # Streams whose rates are constant on each path, and not all known, are `_superposed`.
        are_steady = all(isinstance(x, Poisson | MixedPoisson) for x in each)
        self.makes_own_times = self.needs_trial and are_steady
        self.splits = max((x.splits for x in each if x.splits is not None), default=None)

    @property
    def _each(self) -> list[Process]:
        return list(self.streams.values())

    @cached_property
    def _starts(self) -> list[int]:
        """The number of each stream's first kind among all kinds, and lastly their count."""
        return [0, *itertools.accumulate(x.kind_count for x in self._each)]

    @property
    def kind_count(self) -> int:
        return self._starts[-1]

    @property
    def laws(self) -> dict[Group, Law]:
        groups = dict.fromkeys(group for x in self._each for group in x.laws)
        laws = {group: [x.laws[group] for x in self._each if group in x.laws] for group in groups}
        return {group: Joint(*x) if len(x) > 1 else x[0] for group, x in laws.items()}

    @property
    def gap_laws(self) -> list[Law]:
        return [law for x in self._each for law in x.gap_laws]

    def _own_draws(self, number: int, events: Events) -> Events:
        """Return the events with only stream `number`'s components of each group that has a law."""
        own = self._each[number].laws
        found = {MARKS: jnp.ones(len(events.mask))}
        for group, law in own.items():
            sizes = [math.prod(x.laws[group].shape()) if group in x.laws else 0 for x in self._each]
            x = jnp.asarray(group.of(events))
            start = sum(sizes[:number])
            if sum(sizes) > sizes[number]:
                x = x[..., start : start + sizes[number]].reshape(x.shape[:-1] + law.shape())
                x = x.astype(type_of_draws(law))
            found[group] = x
        return placed(events, found)

    def _parts(self, events: Events) -> Iterator[tuple[Process, Events]]:
        """Yield each stream and its events, with its own draws and kinds, in the merged slots."""
        for number, process in enumerate(self._each):
            kinds = events.kinds - self._starts[number]
            mask = events.mask & (kinds >= 0) & (kinds < process.kind_count)
            kinds = jnp.where(mask, kinds, 0)
            yield process, replace(self._own_draws(number, events), mask=mask, _kinds=kinds)

    def _paths(self, events: Events) -> Iterator[tuple[Process, Events]]:
        """Yield the `_parts`, with the real events first where the likelihood needs that."""
        for process, part in self._parts(events):
            yield process, part if process.has_independent_events else close_gaps(part)

    def _bounds(self) -> Array:
        return jnp.array([x.bound for x in self._each], float)

    def _shares(self, coupled: bool) -> Array:
        """Return the probability with which a candidate goes to each stream."""
        bounds = self._bounds()
        even = 1 / len(self.streams)
        own = jnp.where(bounds.sum() > 0, bounds / bounds.sum(), even)
        return own + _EVEN_SHARE * (even - own) if coupled else own

    @property
    @in_float64
    def bound(self) -> Numeric:
        if not self.makes_own_times:
            return self._bounds().sum()
        # Independent rates are seldom all at their highest.
        means = jnp.array(
            [x.mean_rate if isinstance(x, MixedPoisson) else x.bound for x in self._each]
        )
        return means.sum() + jnp.linalg.norm(self._bounds() - means)

    def bound_beside(self, origin: Self) -> Numeric:
        """Size the draw for the origin's shares, so that no candidate changes its stream."""
        if self.makes_own_times:
            return self.bound
        needed = [x.bound_beside(y) for x, y in zip(self._each, origin._each, strict=True)]
        return jnp.max(jnp.array(needed, float) / origin._shares(coupled=True))

    @property
    def drawn_laws(self) -> dict[Group, Law]:
        """The `laws` and the choice of stream, with shared uniform numbers for all the marks.

        An importance sampler would otherwise tilt marks that no functional sees, which only adds
        noise.
        """
        shares = None if self.makes_own_times else self._shares(coupled=False)
        laws = self.laws | {
            CHOICE: dist.Uniform() if shares is None else dist.CategoricalProbs(shares)
        }
        size = self._shared_uniforms()
        return laws | {MARKS: dist.Uniform().expand((size,))} if size else laws

    def _shared_uniforms(self) -> int:
        """How many uniform numbers the streams' marks share in a slot, which may be 0."""
        sizes = [uniforms_in(x.laws[MARKS]) for x in self._each if MARKS in x.laws]
        return 0 if len(sizes) < 2 or None in sizes else max(filter(None, sizes), default=0)

    def variates(self, group: Group, law: Law, draw: Draw) -> Array:
        """Ignore any uniform numbers that the marks share, until each slot's stream is known."""
        is_shared = group == MARKS and self._shared_uniforms()
        return super().variates(group, law, replace(draw, tails={}) if is_shared else draw)

    def _with_supplied_marks(self, candidates: Events, streams: Array, draw: Draw) -> Events:
        """Give each slot's own stream the mark that the supplied uniform numbers stand for."""
        if MARKS not in draw.tails or not self._shared_uniforms():
            return candidates
        columns = []
        tails = draw.tails[MARKS]
        for number, process in enumerate(self._each):
            if (law := process.laws.get(MARKS)) is not None:
                own = replace(draw, tails={MARKS: tails[:, : uniforms_in(law)]})
                plain = self._own_draws(number, candidates).marks
                marks = select(streams == number, process.variates(MARKS, widened(law), own), plain)
                columns.append(marks.reshape(draw.width, -1))
        return replace(candidates, marks=jnp.concatenate(columns, axis=1, dtype=float))

    def events_from(self, candidates: Events, draw: Draw) -> tuple[Events, Array | None]:
        return self.events_beside(Origin(self, candidates), candidates, draw)

    def events_beside(
        self, origin: Origin, candidates: Events, draw: Draw
    ) -> tuple[Events, Array | None]:
        assert isinstance(origin.process, Streams)
        if self.makes_own_times:
            return self._superposed(candidates, draw)
        shares = origin.process._shares(draw.coupled)
        common = replace(draw, half=None)
        streams = common.variates(CHOICE, dist.CategoricalProbs(shares))
        candidates = self._with_supplied_marks(candidates, streams, common)
        seeds = jax.random.bits(common.key(Purpose.STREAMS), (len(shares), 2), jnp.uint32)
        common = replace(draw, fractions=draw.time_fractions(), tails={})
        merged = replace(candidates, mask=np.zeros(draw.width, bool), _kinds=candidates.kinds)
        faults = []
        for number, process in enumerate(self._each):
            owned = (streams == number) & (True if draw.owned is None else draw.owned)
            own = replace(common, seed=seeds[number], mean=shares[number] * draw.mean, owned=owned)
            offered = replace(self._own_draws(number, candidates), mask=candidates.mask & owned)
            beside = Origin(origin.process._each[number], offered)
            events, fault = process.events_beside(beside, offered, own)
            merged = replace(
                merged,
                times=jnp.where(events.mask, events.times, merged.times),
                mask=merged.mask | events.mask,
                _kinds=jnp.where(events.mask, self._starts[number] + events.kinds, merged.kinds),
            )
            faults.append(fault)
        if draw.owned is None and self.is_clocked:
            merged = taken(merged, jnp.argsort(jnp.where(merged.mask, merged.times, jnp.inf)))
        return compacted(merged, draw), worst(*faults)

    def _superposed(self, candidates: Events, draw: Draw) -> tuple[Events, Array | None]:
        """Return the path of streams whose rates are constant, once any random ones are drawn.

        The streams make one Poisson process at the total rate, whose events then choose their
        streams in proportion to the rates.
        """
        rates = jnp.array(
            [
                RATE.of(self._own_draws(k, candidates)) if RATE in x.laws else x.bound
                for k, x in enumerate(self._each)
            ]
        )
        events, fault = at_steady_rate(candidates, rates, draw)
        # The rarest streams take one end of the uniform numbers, which a sampler can reach.
        order = ascending_order(rates)
        levels = draw.variates(CHOICE, dist.Uniform()) * rates.sum()
        streams = order[0]
        for edge, stream in zip(jnp.cumsum(rates[order])[:-1], order[1:], strict=True):
            streams = jnp.where(levels >= edge, stream, streams)
        streams = jnp.broadcast_to(streams, levels.shape)
        events = self._with_supplied_marks(events, streams, draw)
        return replace(events, _kinds=streams.astype(np.int32)), fault

    def observed(self, events: Events) -> Events:
        parts = [process.observed(part) for process, part in self._parts(events)]
        marks: PyTree = UnlikeMarks()
        shapes = {None if isinstance(x.marks, UnlikeMarks) else x.marks.shape for x in parts}
        if len(shapes) == 1 and None not in shapes:
            marks = parts[0].marks
            for part in parts[1:]:
                marks = select(part.mask, part.marks, marks)
        named = zip(self.streams, self._parts(events), strict=True)
        streams = {name: x.observed(_own_path(x, part, events)) for name, (x, part) in named}
        kinds = sum((events.kinds >= x for x in self._starts[1:-1]), jnp.zeros_like(events.kinds))
        return replace(events, marks=marks, _kinds=kinds, _streams=streams)

    def mean_intensities(self, times: Array) -> Array:
        return jnp.concatenate([x.mean_intensities(times) for x in self._each], axis=-1)

    def mean_intensity(self, times: Array) -> Array:
        return self.mean_intensities(times).sum(axis=-1)

    def spread_times(self, chances: Array, kind: Array | int = 0) -> tuple[Array, Numeric]:
        found: PyTree = chances, 1.0
        for x, start in zip(self._each, self._starts, strict=False):
            own = zip(x.spread_times(chances, kind - start), found, strict=True)
            found = tuple(jnp.where(kind >= start, *pair) for pair in own)
        return found

    def log_density(self, events: Events) -> Array:
        return jnp.stack([x.log_density(path) for x, path in self._paths(events)]).sum()

    def log_likelihood(self, events: Events, offset: Array) -> Array:
        return jnp.stack([x.log_likelihood(path, offset) for x, path in self._paths(events)]).sum()

    def likelihood_terms(self, events: Events) -> list[Numeric]:
        return [term for x, part in self._parts(events) for term in x.likelihood_terms(part)]

    def intervals(self, events: Events, offset: Array) -> Intervals:
        each = [
            x.intervals(replace(self._own_draws(k, events), _kinds=events.kinds - start), offset)
            for k, (x, start) in enumerate(zip(self._each, self._starts, strict=False))
        ]
        return Intervals(*(list(itertools.chain(*x)) for x in zip(*each, strict=True)))

    def can_move(self, group: Group) -> bool:
        return all(x.can_move(group) for x in self._each)

    @property
    def is_valid(self) -> Numeric:
        valid = [x.is_valid & (x.horizon == self.horizon) for x in self._each]
        return jnp.array(valid).all()

    def mark_requirements(self) -> dict[str, Array]:
        named = self.streams.items()
        return {
            f"in {k!r}, {text}": x for k, y in named for text, x in y.mark_requirements().items()
        }

    @property
    def constant_rate(self) -> Numeric | None:
        rates = [rate for x in self._each if (rate := x.constant_rate) is not None]
        return sum(rates[1:], rates[0]) if len(rates) == len(self.streams) else None

    def trial(self, most_steps: Numeric = MOST_SLOTS) -> PyTree:
        return [x.trial(most_steps) for x in self._each]

    def with_trial(self, trial: PyTree) -> Self:
        twin = copy.copy(self)
        pairs = zip(self.streams.items(), trial, strict=True)
        twin.streams = {name: x.with_trial(own) for (name, x), own in pairs}
        return twin

    def trial_counts(self) -> list[float]:
        return [count for x in self._each for count in x.trial_counts()]

    def needed_splits(self) -> int:
        return max(x.needed_splits() for x in self._each)

    def with_splits(self, splits: int) -> Self:
        return type(self)({name: x.with_splits(splits) for name, x in self.streams.items()})

    def has_narrow_peak(self, unsampled: bool = False) -> bool:
        return any(x.has_narrow_peak(unsampled) for x in self._each)

    def slowest_rate(self) -> float:
        return min(x.slowest_rate() for x in self._each)

    def expected_events(self) -> float:
        return sum(x.expected_events() for x in self._each)

    def thinning_ceiling(self, fractions: Floats) -> None:
        return None


def _own_path(process: Process, part: Events, merged: Events) -> Events:
    """Return one stream's events in order, with padding that copies the merged path's last slot.

    The check for a functional that reads padding changes the merged path's, and so reaches each
    stream's too.
    """
    path = close_gaps(part)
    times = jnp.where(path.mask, path.times, merged.times[-1])
    kinds = jnp.where(path.mask, path.kinds, merged.kinds[-1] % process.kind_count)
    return replace(path, times=times, _kinds=kinds)


class MarkedStream(NamedTuple):
    """The kinds of event in `range(first_kind, end_kind)`, which share a law of marks."""

    first_kind: int
    end_kind: int
    #: The numbers of the components that lead to that law through the process's `Joint` laws.
    place: tuple[int, ...]


def marked_streams(process: Process, first_kind: int = 0) -> list[MarkedStream]:
    """Return the streams that have a law of marks. Any other process is one stream."""
    if not isinstance(process, Streams):
        whole = MarkedStream(first_kind, first_kind + process.kind_count, ())
        return [whole] if MARKS in process.laws else []
    marked = []
    for stream in process.streams.values():
        if found := marked_streams(stream, first_kind):
            marked.append(found)
        first_kind += stream.kind_count
    if len(marked) == 1:
        return marked[0]
    return [x._replace(place=(k, *x.place)) for k, found in enumerate(marked) for x in found]
