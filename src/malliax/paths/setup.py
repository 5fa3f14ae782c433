"""A model at one point of its parameter space, and how its paths follow a change of parameter.

A derivative of E[h(F)] is split by a change of variables. When θ changes, the event times stretch
with the horizon, and marks are carried along with the location and scale of their law: this is the
reparametrisation trick. What that does to F is differentiated path by path (`Setup.value`), and
what is left of θ in the density is the score (`Setup.log_likelihood`).
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.arguments import is_traced
from malliax._core.arrays import array_module
from malliax._core.compiling.frozen import Frozen
from malliax._core.precision import to_float64
from malliax._core.pytree import pytree, static
from malliax._core.types import Array, Law, Numeric, Params, Payoff, PyTree
from malliax.laws.composition import is_valid, parts
from malliax.laws.density import log_prob
from malliax.laws.finite import component_at, draws_at
from malliax.laws.support import support
from malliax.laws.transport import carried_log_prob, carry
from malliax.paths.coordinates import MARKS, TIMES, Group, placed
from malliax.paths.events import Events
from malliax.paths.model import Model, laws_at, process_at
from malliax.paths.payoffs import AtLevels
from malliax.paths.processes.base import Process
from malliax.paths.processes.draw import Draw
from malliax.paths.processes.streams import MarkedStream, marked_streams
from malliax.paths.realise import drawn_laws, expected_candidates, realise
from malliax.paths.streaming.loop import Streaming, streamed, summarised

#: The parameters being differentiated. Derivatives list their components along one axis.
Theta: TypeAlias = dict[str, Array]


def value_and_derivative(
    function: Callable[[Theta], PyTree], theta: Theta, reverse: bool = False
) -> tuple[PyTree, PyTree]:
    """`function(theta)`, and its derivative with θ's components on a new first axis.

    In forward mode the value may be a pytree.
    """
    if reverse:
        slopes, value = jax.jacrev(lambda x: (function(x),) * 2, has_aux=True)(theta)
        columns = [slopes[name].reshape(*value.shape, -1) for name in theta]
        return value, jnp.moveaxis(jnp.concatenate(columns, axis=-1), -1, 0)
    rows = []
    for name in theta:
        # One name at a time, so that what another one reaches keeps a symbolic zero.
        def along(tangent: Array, name: str = name) -> tuple[Array, Array]:
            return jax.jvp(lambda x: function({**theta, name: x}), (theta[name],), (tangent,))

        basis = jnp.eye(theta[name].size).reshape(-1, *theta[name].shape)
        value, row = jax.vmap(along, out_axes=(None, 0))(basis)
        rows.append(row)
    return value, jax.tree.map(lambda *x: jnp.concatenate(x), *rows)


@pytree
class Setup:
    """What is fixed during a run: the part of a request that compiled programs take.

    Attributes:
        payoff: An `AtLevels`, a frozen function of (params, F), or None in `model_only`.
        wrt: The names of the parameters that make up θ.
        separable: Whether both F and the log-likelihood are sums over events that need no order.
        held: Parameters that leave the marks where they are, and so act through the score alone.
        held_groups: Groups that every parameter leaves where they are.
        misdeclared: Groups whose law has a density or a support that does not describe its draws.
        reverse: Whether to differentiate in reverse mode, whose cost does not grow with θ. It is
            not the rule, since it turns an infinite slope in the padding into NaN.
        copies: How often `pay` repeats the payoff: for second derivatives, once for each first one.
        payoff_baseline: A constant of shape (H,) that `pay` subtracts. Weighted paths then add
            noise only where the payoff differs from it.
        centre: The run's own parameters, if these are a point of a difference around them.
        ratio_guess: For a payoff whose rows are the sides a and b of a ratio, a number near that
            ratio. The first row is then the linearised sample a − guess × b.
        streaming: What is kept of each path if the paths are not stored, and else None.
    """

    frozen_model: Frozen[Model]
    payoff: Payoff | None
    params: dict[str, Array]
    wrt: tuple[str, ...] = static()
    value_shape: tuple[int, ...] = static()
    separable: bool = static()
    held: tuple[str, ...] = static(default=())
    held_groups: tuple[Group, ...] = static(default=())
    misdeclared: tuple[Group, ...] = static(default=())
    reverse: bool = static(default=False)
    copies: int = static(default=1)
    payoff_baseline: Array | None = None
    centre: dict[str, Array] | None = None
    ratio_guess: Array | None = None
    streaming: Streaming | None = None

    @property
    def model(self) -> Model:
        return self.frozen_model.value

    @property
    def theta(self) -> Theta:
        return {name: self.params[name] for name in self.wrt}

    @property
    def flat_theta(self) -> Array:
        xp = array_module(self.params)
        return xp.concatenate([xp.asarray(self.params[name]).ravel() for name in self.wrt])

    def flattened(self, by_name: Mapping[str, Array] | None) -> jax.Array:
        """Return these arrays as one entry for each component of θ, with 0 for a missing name."""
        each = ((by_name or {}).get(name, 0 * x) for name, x in self.theta.items())
        return jnp.concatenate([jnp.ravel(x) for x in each])

    @property
    def process(self) -> Process:
        return process_at(self.model, self.params)

    @property
    def laws(self) -> dict[Group, Law]:
        """The groups of coordinates that are independent draws from a law, with that law."""
        return laws_at(self.model, self.params)

    @property
    def drawn_laws(self) -> dict[Group, Law]:
        """The `laws`, and those of any other draws that a sampler may supply."""
        return drawn_laws(self.model, self.params)

    @property
    def marked_streams(self) -> list[MarkedStream]:
        return marked_streams(self.process)

    @property
    def groups(self) -> tuple[Group, ...]:
        """Every group of coordinates that the model's paths have."""
        return TIMES, *self.laws

    @property
    def movable_laws(self) -> dict[Group, Law]:
        """Those of `laws` that have a continuous component, with a density that can be trusted."""
        can_move = () if self.streaming else filter(self.process.can_move, self.laws)
        laws = ((x, self.laws[x]) for x in can_move)
        return {x: law for x, law in laws if support(law).movable and x not in self.misdeclared}

    @property
    def expected_candidates(self) -> Numeric:
        return 0.0 if self.streaming else expected_candidates(self.model, self.params)

    @property
    def is_valid(self) -> Array:
        """Whether parameters that may be traced lie in the range of the process and the laws."""
        timed = map(jnp.all, self.process.mark_requirements().values())
        return jnp.array([self.process.is_valid, *map(is_valid, self.laws.values()), *timed]).all()

    def candidates_beside(self, origin: "Setup") -> Numeric:
        """`expected_candidates`, for a path that is coupled to the origin's."""
        return expected_candidates(self.model, self.params, origin.centre or origin.params)

    def at(self, theta: Params) -> Self:
        """With these parameters changed."""
        return replace(self, params={**self.params, **theta})

    def shifted(self, offset: Array) -> Self:
        """At θ plus a flat vector with one entry for each of its components."""
        moved = {}
        start = 0
        for name, value in self.theta.items():
            moved[name] = value + offset[start : start + value.size].reshape(value.shape)
            start += value.size
        return self.at(moved)

    def model_only(self) -> "Setup":
        """Without the payoff and `wrt`, so that requests which differ in them share a program."""
        own = Setup(self.frozen_model, None, self.params, (), self.value_shape, self.separable)
        return replace(own, streaming=self.streaming)

    def stored(self) -> Self:
        """With paths that are stored."""
        return replace(self, streaming=None)

    def without_payoff(self) -> Self:
        """Clear the payoff, so that calls which differ only in it share a compiled program."""
        return replace(self, payoff=None, payoff_baseline=None, ratio_guess=None)

    def without_derivatives(self) -> Self:
        """Clear `wrt`, so that calls which differ only in it share a compiled program."""
        return replace(self, wrt=(), held=(), misdeclared=(), reverse=False)

    def repeated(self, copies: int) -> Self:
        """With the payoff repeated, as second derivatives need."""
        baseline = self.payoff_baseline
        tiled = None if baseline is None else np.tile(baseline, copies)
        return replace(self, copies=copies, payoff_baseline=tiled)

    def single(self) -> Self:
        """As it was before it was `repeated`."""
        baseline = self.payoff_baseline
        first = None if baseline is None else baseline.reshape(self.copies, -1)[0]
        return replace(self, copies=1, payoff_baseline=first)

    def realise(self, draw: Draw, origin: "Setup | None" = None) -> tuple[Events, Array | None]:
        """The events that the draw gives, coupled to the origin's, and any code of a fault."""
        leading = None if origin is None else origin.params
        if self.streaming:
            return streamed(self.model, self.params, self.streaming, draw, leading)
        return realise(self.model, self.params, draw, leading)

    def example_events(self, width: int = 16, count: int = 5) -> Events:
        """Stored events for tracing, to be called inside the traced function."""
        return realise(self.model, self.params, Draw.fixed(count, width))[0]

    def evaluate(self, events: Events) -> Array:
        """F as a flat vector."""
        params = {name: jnp.asarray(x) for name, x in self.params.items()}
        seen = (
            summarised(self.process, events) if events._summary else self.process.observed(events)
        )
        value = self.model.functional(params, seen)
        return jnp.ravel(to_float64(jnp.asarray(value)))

    def empty_value(self) -> Array:
        """F on one fixed path without events, which is where F has an atom if it has any."""
        events = self.example_events(width=8, count=0)
        times = jnp.full(8, events.horizon)
        return self.evaluate(replace(events, times=times, mask=np.zeros(8, bool)))

    def payoff_at(self, value: Array) -> Array:
        """h(F) at these parameters, in the shapes that the user knows."""
        assert self.payoff is not None
        if isinstance(self.payoff, AtLevels):
            return jnp.asarray(self.payoff(value))
        paid = jnp.asarray(self.payoff(jax.tree.map(jnp.asarray, self.params), value))
        if self.ratio_guess is None:
            return paid
        numerator, denominator = to_float64(paid)
        return jnp.stack([numerator - self.ratio_guess * denominator, denominator])

    def pay(self, value: Array) -> Array:
        """h(F) less its baseline, as a flat vector, and NaN where F is."""
        paid = jnp.ravel(to_float64(self.payoff_at(value.reshape(self.value_shape))))
        return self.as_paid(paid, value.reshape(-1))

    def as_paid(self, payoffs: Array, value: Array) -> Array:
        """What `pay` makes of h(F) and F. Both are flat, and may have paths on a first axis."""
        xp = array_module(payoffs, value, self.payoff_baseline)
        paid = payoffs if self.copies == 1 else xp.tile(payoffs, self.copies)
        paid = paid if self.payoff_baseline is None else paid - self.payoff_baseline
        # A comparison would turn an F of NaN into a plain 0.
        return xp.where(xp.isnan(value).any(axis=-1, keepdims=True), np.nan, paid)

    def value(self, theta: Theta, events: Events) -> Array:
        """F at θ, on the events carried there."""
        return self.at(theta).evaluate(self.carried(theta, events))

    def carried(self, theta: Theta, events: Events) -> Events:
        """The events moved to θ."""
        targets = self._target_laws(theta)
        # A law with constant parameters is left out, so that its draws are not rounded.
        moved = {
            group: carry(law, targets[group], group.of(events))
            for group, law in self.laws.items()
            if any(is_traced(vars(part)) for part in parts(targets[group]))
        }
        return placed(self._stretched(theta, events)[0], moved)

    def log_density(self, events: Events) -> Array:
        """The log density of all the path's coordinates, up to a constant."""
        each = (x.total(events, log_prob(law, x.of(events))) for x, law in self.laws.items())
        return sum(each, self.process.log_density(events))

    def log_likelihood(self, theta: Theta, events: Events, offset: Array) -> Array:
        """The path's log-likelihood at θ, once `carried` has taken its share.

        `offset` is the uniform number that `Process.log_likelihood` needs.
        """
        stretch = self._stretched(theta, events)[1]
        if events._summary:
            # A path that was not stored has only its score, which is the slope of this line.
            score = events._summary.score or {}
            terms = (jnp.sum(score[k] * x) for k, x in theta.items() if k in score)
            total: Array = sum(terms, jnp.zeros(()))
        else:
            total = self.at(theta).process.log_likelihood(self.carried(theta, events), offset)
        each = (
            x.total(events, self.draw_log_likelihood(x, theta, x.of(events), events.kinds))
            for x in self.laws
        )
        return sum(each, total + events.count * jnp.log(stretch))

    def draw_log_likelihood(
        self, group: Group, theta: Theta, x: Array, kinds: Numeric = 0
    ) -> Array:
        """The part of `log_likelihood` that belongs to each of the group's draws `x`.

        A slot holds a mark for every stream, of which only that of its own `kinds` counts.
        """
        laws = self.laws[group], self._target_laws(theta)[group], self.at(theta).laws[group]

        def of_component(place: tuple[int, ...]) -> Array:
            law, target, new = (component_at(whole, place) for whole in laws)
            own = draws_at(laws[0], place, x)
            total = carried_log_prob(law, target, own)
            if not set(theta) & set(self.held) and group not in self.held_groups:
                return total
            moved = carry(law, target, own)
            return total + log_prob(new, moved) - log_prob(target, moved)

        if group != MARKS or self.process.kind_count == 1:
            return of_component(())
        each = (
            jnp.where((first <= kinds) & (kinds < end), of_component(place), 0.0)
            for first, end, place in self.marked_streams
        )
        return sum(each, jnp.zeros(()))

    def event_rates(self, theta: Theta, fractions: Array) -> Array:
        """The expected events per unit fraction of the horizon at θ, by kind on a last axis."""
        process = self.at(theta).process
        return process.horizon * process.mean_intensities(jnp.asarray(process.horizon * fractions))

    def event_rate(self, theta: Theta, fractions: Array) -> Array:
        """Those of all kinds together."""
        return self.event_rates(theta, fractions).sum(axis=-1)

    def _stretched(self, theta: Theta, events: Events) -> tuple[Events, Numeric]:
        """The events on θ's horizon, and the factor on their times."""
        factor = self.at(theta).process.horizon / self.process.horizon
        return replace(events, times=events.times * factor, horizon=events.horizon * factor), factor

    def _target_laws(self, theta: Theta) -> dict[Group, Law]:
        """The laws that the draws are carried to."""
        moved = self.at({name: x for name, x in theta.items() if name not in self.held}).laws
        return moved | {group: self.laws[group] for group in self.held_groups}
