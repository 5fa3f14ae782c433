"""What a functional reads from a path, as sums and recursions that one pass can carry along.

A *reading* is one call of `state_at`, `count`, `sum`, `fold` or `integral`. The functional is given
a stand-in for its events, which intercepts those calls. During the pass the stand-in holds a single
step, and each call adds that step to its reading. At the end the calls get the finished readings,
in the same order. This is exact if F sees the path through readings alone, and if no reading needs
the result of another, which `can_stream` proves from the traced program.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from malliax._core.arrays import array_module
from malliax._core.precision import widen
from malliax._core.tracing.jaxprs import trace
from malliax._core.tracing.symmetry import Form, form_of
from malliax._core.types import Array, Numeric, PyTree
from malliax.paths.events import Event, Events, History

#: A functional at fixed parameters.
OfPath = Callable[[Events], Numeric]
# A number of slots that no other axis of a program is likely to have.
_WIDTH = 1009


class Reading(NamedTuple):
    """One call by the functional. The fields that do not apply to it are None."""

    #: Maps the reading so far, which is None at first, and one step to the updated reading.
    update: Callable[[PyTree, Events], PyTree] | None = None
    #: The times of `state_at`.
    times: Array | None = None
    #: The terms of a sum, with a row for each slot.
    terms: Numeric | None = None


@dataclass(frozen=True, eq=False)
class _Intercepted(Events):
    """Events whose readings are noted, and answered in turn from `answers` if there are any."""

    # `dataclasses.replace` does not pass these on, so a changed copy is not taken for the path.
    noted: list[Reading] | None = field(default=None, init=False)
    answers: Iterator[PyTree] | None = field(default=None, init=False)

    def _answer(self, reading: Reading, own: Callable[[Events], PyTree]) -> PyTree:
        if self.noted is None:
            raise TypeError("A changed copy of the events can only be read from a stored path.")
        self.noted.append(reading)
        if self.answers is not None:
            return next(self.answers)
        return own(Events(**{x.name: getattr(self, x.name) for x in fields(Events)}))

    @property
    def count(self) -> Array:
        return self.sum(np.int64(1))

    def sum(self, x: Numeric) -> Array:
        return self._answer(Reading(terms=x), lambda events: events.sum(x))

    def state_at(self, time: ArrayLike) -> PyTree:
        times = array_module(time).asarray(widen(time), float)
        return self._answer(Reading(times=times), lambda events: events.state_at(time))

    def fold(self, step: Callable[[PyTree, Event], PyTree], initial: PyTree) -> PyTree:
        def update(before: PyTree, events: Events) -> PyTree:
            return events.fold(step, initial if before is None else before)

        return self._answer(Reading(update), lambda events: update(None, events))

    def integral(self, function: Any, start: ArrayLike = 0, stop: ArrayLike | None = None) -> Array:
        def update(before: PyTree, events: Events) -> PyTree:
            return events.integral(function, start, stop) + (0.0 if before is None else before)

        return self._answer(Reading(update), lambda events: update(None, events))


def _intercepted(events: Events, answers: Sequence[PyTree] | None) -> _Intercepted:
    own = {x.name: getattr(events, x.name) for x in fields(Events)}
    stand_in = _Intercepted(**own)
    vars(stand_in).update(noted=[], answers=None if answers is None else iter(answers))
    return stand_in


def readings_of(functional: OfPath, step: Events) -> list[Reading]:
    """Return the calls that the functional makes on the events of one step."""
    events = _intercepted(step, None)
    functional(events)
    assert events.noted is not None
    return events.noted


def advanced(functional: OfPath, so_far: Sequence[PyTree] | None, step: Events) -> list[PyTree]:
    """Return the readings after one more step, with None for those of `state_at`."""

    def one(reading: Reading, before: PyTree) -> PyTree:
        if reading.terms is not None:
            return step.sum(jnp.asarray(reading.terms)) + (0 if before is None else before)
        return reading.update and reading.update(before, step)

    pairs = zip(readings_of(functional, step), so_far or itertools.repeat(None), strict=False)
    return [one(*pair) for pair in pairs]


def answering(step: Events, readings: Sequence[PyTree]) -> Events:
    """Return events that answer the functional's calls with these finished readings.

    The functional still computes the terms of its sums, for which any one `step` will do.
    """
    return _intercepted(step, readings)


def one_step(
    path: Events, event: Event, is_event: Array, start: Array, before: PyTree, after: PyTree
) -> Events:
    """Return one step of the path, from the time `start` to `event`, as `Events` with one slot.

    The slot is padding unless `is_event`. `before` and `after` are the states around the event.
    """
    time, mark, kind, mask, start, before, after = jax.tree.map(
        lambda x: jnp.asarray(x)[None], (*event, is_event, start, before, after)
    )
    history = History(start, time, mask, before, after, jax.tree.map(lambda x: x[0], after))
    return replace(path, times=time, marks=mark, mask=mask, _kinds=kind, _history=history)


def can_stream(functional: OfPath, step: Events) -> bool:
    """Whether the functional needs nothing but readings. `step` is any one step of a path.

    The functional is traced on many slots, and `symmetry.form_of` finds how its results depend on
    them. F may depend on the slots only through the readings. The term of a sum may read only its
    own slot, and no reading may depend on the answer to another. A literal near the number of slots
    suggests that the functional reads the padded width, so it rules streaming out too.
    """
    history = step._history
    assert history is not None
    horizon, arrays = step.horizon, replace(step, horizon=0.0, _history=None)
    slots = step.times, step.marks, step.mask, step._kinds, history.after_events
    slots = jax.tree.map(lambda x: jax.ShapeDtypeStruct((_WIDTH, *x.shape[1:]), x.dtype), slots)

    def outputs(slots: PyTree, answers: PyTree) -> list[PyTree]:
        times, marks, mask, kinds, after = slots
        events = replace(arrays, times=times, marks=marks, mask=mask, _kinds=kinds, horizon=horizon)
        events = _intercepted(
            replace(events, _history=history._replace(after_events=after)), answers
        )
        value, noted = functional(events), events.noted or []
        others = [(x.times, x.update and x.update(None, step)) for x in noted]
        return [value, [x.terms for x in noted if x.terms is not None], others]

    try:
        answers = jax.eval_shape(lambda: own_answers(functional, step))
        program = trace(outputs, slots, answers)
    except Exception:
        # The functional traces on stored events, so it uses something that the stand-in lacks.
        return False
    parts = [k for k, x in enumerate(program.results) for _ in jax.tree.leaves(x)]

    def forms(of_answers: Form, part: int) -> list[Form]:
        inputs = [Form.LOCAL] * len(jax.tree.leaves(slots))
        inputs += [of_answers] * (len(program.inputs) - len(inputs))
        return [
            x for x, k in zip(form_of(program, inputs, _WIDTH), parts, strict=True) if k == part
        ]

    counts_slots = any(np.size(x) == 1 and abs(x - _WIDTH) <= 2 for x in _literals(program))
    return (
        not counts_slots
        and max(forms(Form.CONSTANT, 0) + forms(Form.ORDERED, 2)) == Form.CONSTANT
        and max(forms(Form.ORDERED, 1), default=Form.LOCAL) <= Form.LOCAL
    )


def _literals(program: Any) -> list[float]:
    return [x.literal * 1.0 for y in program.walk() for x in y.inputs if x.literal is not None]


def own_answers(functional: OfPath, step: Events) -> list[PyTree]:
    """Return the readings of a path that has only this step."""
    found = zip(readings_of(functional, step), advanced(functional, None, step), strict=True)
    return [y if x.times is None else step.state_at(x.times) for x, y in found]
