"""A model at one point of its parameter space, and how its paths follow a change of parameter.

A derivative of E[h(F)] is split by a change of variables. When θ changes, the event times stretch
with the horizon, and marks are *carried* along with the location and scale of their law: this is
the reparametrisation trick. What that does to F is differentiated path by path (`Setup.value`), and
what is left of θ in the density gives the score (`Setup.log_likelihood`). For a smooth payoff h
of F alone,

    ∂θ E[h(F)] = E[∇h(F) · ∂θ value + h(F) ∂θ log_likelihood].

The estimators differ in how they estimate each of these two terms.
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
    """Return `function(theta)`, and its derivative with θ's components on a new first axis.

    The value may be a pytree in forward mode, and must be one array in `reverse` mode.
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
        params: All the flat parameters.
        wrt: The names of the parameters that make up θ.
        value_shape: The shape of F as the functional returns it.
        separable: Whether both F and the log-likelihood are sums over events that need no order.
        held: Parameters that carry no draws along, and so act on the laws through the score alone.
        held_groups: Groups whose draws no parameter carries along.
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
        """The parameters that are differentiated."""
        return {name: self.params[name] for name in self.wrt}

    @property
    def flat_theta(self) -> Array:
        """All components of θ in the order of `wrt`, with shape (P,)."""
        xp = array_module(self.params)
        return xp.concatenate([xp.asarray(self.params[name]).ravel() for name in self.wrt])

    def flattened(self, by_name: Mapping[str, Array] | None) -> jax.Array:
        """Return arrays by parameter as one vector like `flat_theta`, with 0 for a missing name."""
        each = ((by_name or {}).get(name, 0 * x) for name, x in self.theta.items())
        return jnp.concatenate([jnp.ravel(x) for x in each])

    @property
    def process(self) -> Process:
        return process_at(self.model, self.params)

    @property
    def laws(self) -> dict[Group, Law]:
        """The law of each group of coordinates that consists of independent draws."""
        return laws_at(self.model, self.params)

    @property
    def drawn_laws(self) -> dict[Group, Law]:
        """The `laws`, and the law of any other draws that a sampler may supply."""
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
        """The `laws` whose draws an estimator may perturb.

        The process must allow it, and the law must have a continuous component with a density that
        can be trusted.
        """
        can_move = () if self.streaming else filter(self.process.can_move, self.laws)
        laws = ((x, self.laws[x]) for x in can_move)
        return {x: law for x, law in laws if support(law).movable and x not in self.misdeclared}

    @property
    def expected_candidates(self) -> Numeric:
        """The mean number of candidates in a draw, which is 0 if the paths are not stored."""
        return 0.0 if self.streaming else expected_candidates(self.model, self.params)

    @property
    def is_valid(self) -> Array:
        """Whether the parameters, traced or not, lie in the range of the process and the laws."""
        timed = map(jnp.all, self.process.mark_requirements().values())
        return jnp.array([self.process.is_valid, *map(is_valid, self.laws.values()), *timed]).all()

    def candidates_beside(self, origin: "Setup") -> Numeric:
        """Return `expected_candidates` for a path that is coupled to the origin's."""
        return expected_candidates(self.model, self.params, origin.centre or origin.params)

    def at(self, theta: Params) -> Self:
        """Return the setup with these parameters changed, and the others as they are."""
        return replace(self, params={**self.params, **theta})

    def shifted(self, offset: Array) -> Self:
        """Return the setup at θ + `offset`, where `offset` is laid out like `flat_theta`."""
        moved = {}
        start = 0
        for name, value in self.theta.items():
            moved[name] = value + offset[start : start + value.size].reshape(value.shape)
            start += value.size
        return self.at(moved)

    def model_only(self) -> "Setup":
        """Clear the payoff and `wrt`, so that calls which differ in them share a program."""
        own = Setup(self.frozen_model, None, self.params, (), self.value_shape, self.separable)
        return replace(own, streaming=self.streaming)

    def stored(self) -> Self:
        """Return the setup with streaming turned off, so that its paths are stored."""
        return replace(self, streaming=None)

    def without_payoff(self) -> Self:
        """Clear the payoff, so that calls which differ only in it share a compiled program."""
        return replace(self, payoff=None, payoff_baseline=None, ratio_guess=None)

    def without_derivatives(self) -> Self:
        """Clear `wrt`, so that calls which differ only in it share a compiled program."""
        return replace(self, wrt=(), held=(), misdeclared=(), reverse=False)

    def repeated(self, copies: int) -> Self:
        """Return the setup whose `pay` repeats the payoff, as second derivatives need."""
        baseline = self.payoff_baseline
        tiled = None if baseline is None else np.tile(baseline, copies)
        return replace(self, copies=copies, payoff_baseline=tiled)

    def single(self) -> Self:
        """Undo `repeated`."""
        baseline = self.payoff_baseline
        first = None if baseline is None else baseline.reshape(self.copies, -1)[0]
        return replace(self, copies=1, payoff_baseline=first)

    def realise(self, draw: Draw, origin: "Setup | None" = None) -> tuple[Events, Array | None]:
        """Return the draw's events, coupled to any origin's path, and their `Fault` or None."""
        leading = None if origin is None else origin.params
        if self.streaming:
            return streamed(self.model, self.params, self.streaming, draw, leading)
        return realise(self.model, self.params, draw, leading)

    def example_events(self, width: int = 16, count: int = 5) -> Events:
        """Return a stored path for tracing. Call this inside the function that is traced."""
        return realise(self.model, self.params, Draw.fixed(count, width))[0]

    def evaluate(self, events: Events) -> Array:
        """Return F on these events at the setup's own parameters, flattened to shape (M,)."""
        params = {name: jnp.asarray(x) for name, x in self.params.items()}
        seen = (
            summarised(self.process, events) if events._summary else self.process.observed(events)
        )
        value = self.model.functional(params, seen)
        return jnp.ravel(to_float64(jnp.asarray(value)))

    def empty_value(self) -> Array:
        """Return F on one fixed path without events. That is the usual place of an atom of F."""
        events = self.example_events(width=8, count=0)
        times = jnp.full(8, events.horizon)
        return self.evaluate(replace(events, times=times, mask=np.zeros(8, bool)))

    def payoff_at(self, value: Array) -> Array:
        """Return h(F) at the setup's parameters, with F and the result in the user's shapes."""
        assert self.payoff is not None
        if isinstance(self.payoff, AtLevels):
            return jnp.asarray(self.payoff(value))
        paid = jnp.asarray(self.payoff(jax.tree.map(jnp.asarray, self.params), value))
        if self.ratio_guess is None:
            return paid
        numerator, denominator = to_float64(paid)
        return jnp.stack([numerator - self.ratio_guess * denominator, denominator])

    def pay(self, value: Array) -> Array:
        """Return h(F) less its baseline, for a flat F: a flat vector that is NaN if F has a NaN."""
        paid = jnp.ravel(to_float64(self.payoff_at(value.reshape(self.value_shape))))
        return self.as_paid(paid, value.reshape(-1))

    def as_paid(self, payoffs: Array, value: Array) -> Array:
        """Finish `pay` for given payoffs: repeat them, subtract the baseline and pass on NaN.

        Both arguments are flat on their last axis, and may have paths on a first axis.
        """
        xp = array_module(payoffs, value, self.payoff_baseline)
        paid = payoffs if self.copies == 1 else xp.tile(payoffs, self.copies)
        paid = paid if self.payoff_baseline is None else paid - self.payoff_baseline
        # A comparison would turn an F of NaN into a plain 0.
        return xp.where(xp.isnan(value).any(axis=-1, keepdims=True), np.nan, paid)

    def value(self, theta: Theta, events: Events) -> Array:
        """Return F at θ, on the events that are `carried` there, with shape (M,)."""
        return self.at(theta).evaluate(self.carried(theta, events))

    def carried(self, theta: Theta, events: Events) -> Events:
        """Move the events to θ by the change of variables that the module describes.

        The times stretch with the horizon, and each draw follows its law's location and scale.
        """
        targets = self._target_laws(theta)
        # A law with constant parameters is left out, so that its draws are not rounded.
        moved = {
            group: carry(law, targets[group], group.of(events))
            for group, law in self.laws.items()
            if any(is_traced(vars(part)) for part in parts(targets[group]))
        }
        return placed(self._stretched(theta, events)[0], moved)

    def log_density(self, events: Events) -> Array:
        """Return the joint log density of all the path's coordinates, up to a constant."""
        each = (x.total(events, log_prob(law, x.of(events))) for x, law in self.laws.items())
        return sum(each, self.process.log_density(events))

    def log_likelihood(self, theta: Theta, events: Events, offset: Array) -> Array:
        """Return the log density at θ of the `carried` events, with the Jacobian of that map.

        Only its derivative in θ, the score, has a meaning. `offset` is the uniform number that
        `Process.log_likelihood` needs.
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
        """Return the term of `log_likelihood` for each of the group's draws `x`.

        A slot holds a mark for every stream, of which only the one for its entry of `kinds` counts.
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
        """Return the mean rate at θ per unit fraction of the horizon, by kind on a last axis."""
        process = self.at(theta).process
        return process.horizon * process.mean_intensities(jnp.asarray(process.horizon * fractions))

    def event_rate(self, theta: Theta, fractions: Array) -> Array:
        """Return the sum of `event_rates` over the kinds."""
        return self.event_rates(theta, fractions).sum(axis=-1)

    def _stretched(self, theta: Theta, events: Events) -> tuple[Events, Numeric]:
        """Return the events on θ's horizon, and the factor by which their times were multiplied."""
        factor = self.at(theta).process.horizon / self.process.horizon
        return replace(events, times=events.times * factor, horizon=events.horizon * factor), factor

    def _target_laws(self, theta: Theta) -> dict[Group, Law]:
        """Return the laws that the draws are carried to: those at θ, apart from what is held."""
        moved = self.at({name: x for name, x in theta.items() if name not in self.held}).laws
        return moved | {group: self.laws[group] for group in self.held_groups}
