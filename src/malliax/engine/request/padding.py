"""The test that F ignores the unused event slots, which it reads if the user forgot the mask.

Paths have a fixed number of slots, and those beyond a path's events are *padding*. A functional
that reads them gives a wrong mean with an ordinary error bar, so it is refused.

A few paths are widened, and their padding is refilled in several ways: with other paths' draws, and
with values from each end of what a slot may hold. F must not change. A narrow condition on a slot,
or *gate*, shows on few paths. So a whole batch is refilled too, and so is a batch of importance
sampling, which aims at such a gate.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from malliax._core.compiling.frozen import OWN_RANDOMNESS, at_width
from malliax._core.types import Array, Bools, Floats, Law
from malliax.engine.run.batch import Batch, first_batch, values_of
from malliax.engine.run.source import Source
from malliax.laws.support import support
from malliax.paths.coordinates import MARKS
from malliax.paths.events import Events, slots_of, with_slots
from malliax.paths.model import Additive
from malliax.paths.setup import Setup


class PaddingTuning(NamedTuple):
    #: With extreme values in it, the padding shows on nearly every path, so a few will do.
    paths: int = 64
    #: Slots added to those paths, so that even a full one has padding.
    extra_slots: int = 8
    #: The shortest path tried is at this quantile of the count, which a large run would meet. It is
    #: the empty one if there are fewer expected events than the second number.
    shortest: tuple[float, float] = (1e-7, 20.0)
    #: The relative change of F that another order of summation may cause.
    rounding: float = 1e-9
    #: The values keep this share of their range from its ends, where a logarithm is infinite.
    inset: float = 1e-12
    #: The padding of an ordered path lies at the horizon. F must bear its moving this share of the
    #: way back to the last event.
    slack: float = 0.3
    #: The paths on which F is computed without any padding, if it changes beyond that.
    unpadded_paths: int = 3


TUNING = PaddingTuning()

_READS_PADDING = (
    "functional depends on the padding: its value changed when only the unused slots of events "
    "did. Use events.sum(x), or mask them with jnp.where(events.mask, x, ...), and mind the path "
    "without events."
)

#: Gives numbers in [0, 1] of a shape, which place values between the ends of their range.
_Levels = Callable[[tuple[int, ...]], Floats]


def check_padding(setup: Setup, source: Source) -> None:
    """Refuse a functional whose value changes with the amount or the contents of the padding."""
    if isinstance(setup.model.functional, Additive):
        return
    # The shortest paths have the most padding, and the empty one has nothing else.
    level, few_events = TUNING.shortest
    extra = TUNING.extra_slots
    fewest = int(special.pdtrik(level, source.mean)) if source.mean > few_events else 0
    batch = first_batch(setup, replace(source, forced_counts=(fewest,)))
    events, few = jax.tree.map(lambda x: np.asarray(x)[: TUNING.paths], (batch.events, batch.draws))
    wider = {name: np.concatenate([x, x[:, -extra:]], 1) for name, x in slots_of(events).items()}
    events = with_slots(events, wider | {"mask": np.pad(events.mask, ((0, 0), (0, extra)))})
    few = few.widened(few.width + extra)
    expected = np.asarray(batch.values)[:, : TUNING.paths]

    def values(**padding: Array) -> Floats:
        return np.asarray(values_of(setup.model_only(), few, _refilled(events, padding)))

    found = values()
    if not np.array_equal(found, values(), equal_nan=True):
        raise ValueError(OWN_RANDOMNESS.format(name="functional"))
    if _differs(expected, found).any():
        raise ValueError(_READS_PADDING)
    check_gates(setup, batch)
    for padding in _paddings(setup, events, batch.events.marks, source.ordered):
        found = values(**padding)
        # Multiplying by the mask is sound, though an extreme value may overflow to 0 × ∞ there.
        if _differs(expected, np.where(np.isfinite(found), found, expected)).any():
            raise ValueError(_READS_PADDING)
    if source.ordered:
        found = values(times=_times(setup, events, np.zeros(events.mask.shape), True))
        changed = _differs(expected, np.where(np.isfinite(found), found, expected))
        # A search among the times, or a comparison with an earlier one, passes over late padding.
        for path in _of_unlike_counts(events, changed):
            if not _is_same_unpadded(setup, events, expected, path):
                raise ValueError(_READS_PADDING)


def check_gates(setup: Setup, batch: Batch) -> None:
    """Refuse a functional whose value changes on this batch once the padding has other draws."""
    events = jax.tree.map(np.asarray, batch.events)
    drawn = {"marks": events.marks, "times": None if batch.draws.ordered else events.times}
    # Each path takes those of the path before it, in the same slots.
    others = {name: np.roll(x, 1, axis=0) for name, x in drawn.items() if x is not None}
    model = at_width(setup.model_only(), batch.draws.width)
    expected = np.asarray(batch.values)
    found = np.asarray(values_of(model, batch.draws, _refilled(events, others)))
    if _differs(expected, np.where(np.isfinite(found), found, expected)).any():
        raise ValueError(_READS_PADDING)


def _differs(expected: Floats, found: Floats) -> Bools:
    """Mark the paths on which two (M, paths) arrays of F differ by more than rounding."""
    size = np.abs(np.where(np.isfinite(expected), expected, 0.0)).max(axis=1, keepdims=True)
    is_close = np.isclose(expected, found, TUNING.rounding, TUNING.rounding * size, equal_nan=True)
    return np.asarray(~is_close.all(axis=0))


def _refilled(events: Events, padding: dict[str, Array]) -> Events:
    """Return the events with the padding of the named fields taken from these arrays."""

    def refilled(old: Array, new: Array) -> Array:
        mask = np.expand_dims(events.mask, tuple(range(2, old.ndim)))
        return np.where(mask, old, new).astype(old.dtype)

    slots = slots_of(events)
    return with_slots(events, {name: refilled(slots[name], x) for name, x in padding.items()})


def _paddings(
    setup: Setup, events: Events, drawn: Array | None, ordered: bool
) -> Iterator[dict[str, Array]]:
    """Yield contents for the slots: low, high, either, in between, and lastly `drawn` marks."""
    generator = np.random.default_rng(0)
    shape = events.mask.shape
    ways: list[_Levels] = [
        np.zeros,
        np.ones,
        lambda shape: generator.random(shape).round(),
        generator.random,
    ]
    if drawn is not None:
        drawn = np.asarray(drawn).reshape(-1, *drawn.shape[2:])
        lowest, highest = _extreme_marks(setup.laws[MARKS], drawn)
    for levels in ways:
        late = 1 - TUNING.slack * levels(shape) if ordered else levels(shape)
        padding: dict[str, Array] = {"times": _times(setup, events, late, ordered)}
        if events._kinds is not None:
            padding["_kinds"] = np.round(levels(shape) * (setup.process.kind_count - 1))
        if drawn is not None:
            shares = levels(events.marks.shape)
            marks = (1 - shares) * lowest + shares * highest
            is_whole = (drawn == np.round(drawn)).all(axis=0)
            padding["marks"] = np.where(is_whole, np.round(marks), marks)
        yield padding
    if drawn is not None:
        yield {"marks": drawn[generator.integers(len(drawn), size=shape)]}


def _times(setup: Setup, events: Events, levels: Floats, ordered: bool) -> Floats:
    """Return times at these levels of their range.

    On an ordered path the range starts at the last event.
    """
    levels = np.clip(levels, TUNING.inset, 1 - TUNING.inset)
    horizon = float(setup.process.horizon)
    if not ordered:
        return horizon * levels
    last = np.where(events.mask, events.times, 0.0).max(axis=1, keepdims=True)
    return last + (horizon - last) * np.sort(levels, axis=1)


@np.errstate(all="ignore")
def _extreme_marks(law: Law, drawn: Array) -> tuple[Floats, Floats]:
    """Return the ends of each component's support, or values far out in a tail that has no end.

    A heavier tail is followed further, to a probability of 1e-12 or less. Going further still would
    refuse a functional that masks by subtracting a large number.
    """
    bounds = support(law)
    median = np.median(drawn, axis=0)

    def towards(end: Floats, side: int) -> Floats:
        common, furthest = np.quantile(side * (drawn - median), [0.99, 1.0], axis=0)
        growth = np.where(common > 0, np.maximum(furthest / common, 2.0), 10.0)
        far = median + side * np.where(furthest > 0, furthest, 1.0) * growth**2
        inside = np.nextafter(end + TUNING.inset * (median - end), median)
        return np.where(np.isfinite(end), np.where(bounds.atomic, end, inside), far)

    return towards(np.asarray(bounds.lower), -1), towards(np.asarray(bounds.upper), 1)


def _of_unlike_counts(events: Events, chosen: Bools) -> list[int]:
    """Return a few of the `chosen` paths, with different counts of events, shortest first."""
    paths = np.flatnonzero(chosen)
    first_of_each = np.unique(events.count[paths], return_index=True)[1]
    return list(paths[first_of_each][: TUNING.unpadded_paths])


def _is_same_unpadded(setup: Setup, events: Events, expected: Floats, path: int) -> bool:
    """Whether F has its expected value on this path when that has no padding at all."""
    own = jax.tree.map(lambda x: x[path], events)
    marks = np.ones(len(own.mask)) if own.marks is None else own.marks
    seen = setup.process.observed(replace(own, marks=marks, horizon=setup.process.horizon))
    try:
        value = jax.jit(setup.model.functional)(setup.params, _unpadded(seen))
    except (IndexError, TypeError, ValueError):
        return False
    return not _differs(expected[:, path, None], np.reshape(value, (-1, 1))).any()


def _unpadded(events: Events) -> Events:
    streams = events._streams and {name: _unpadded(x) for name, x in events._streams.items()}
    count = np.count_nonzero(events.mask)
    slots = jax.tree.map(lambda x: np.asarray(x)[:count], slots_of(events))
    return replace(with_slots(events, slots), _streams=streams)
