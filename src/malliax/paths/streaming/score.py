"""The sums that the likelihood ratio method needs from a path that is not stored.

Over a step of the length Δ that ends with an event of kind k, the score gains
∂θ log λₖ − Δ Σⱼ ∂θλⱼ. One reverse pass through the rates gives that for all of θ at once. The pass
stops at the *coefficients*: the arrays that the rates compute from θ alone, such as its entries.
Their sums are pulled back to θ once, at the end of the path, so that a step costs about as much as
the rates themselves.

Where the rates read the time, each integral is estimated at a uniform point of the step.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from malliax._core.cpu.operations import computed_once, with_fast_powers, with_strong_zeros
from malliax._core.tracing.hoisting import hoisted
from malliax._core.tracing.jaxprs import Family
from malliax._core.types import Array, Params, PyTree
from malliax.paths.events import Summary
from malliax.paths.processes.jump.dynamics import FEW_KINDS, Dynamics, flattened

#: Maps a fraction of the horizon and a flat state to φ, the effect of an event of each of K kinds
#: on each of R components of the payoff, with the shape (R, K).
Effects = Callable[[Array, Array], Array]


_SINGULAR = {Family.DIVIDE, Family.LOG, Family.LOG1P, Family.REAL_POWER, Family.INTEGER_POWER}
_SINGULAR |= {Family.MULTIVALUED, Family.ANALYTIC, Family.BENT_AT_ZERO}


class Sums(NamedTuple):
    """Running sums along a path."""

    #: Derivatives in the coefficients. The first is the score. The second is the growth of the
    #: rates that are 0, whose events a score cannot see. The others are the Σₖ ∫ φₖ ∂λₖ dt.
    slopes: PyTree
    #: The Σₖ ∫ φₖ dMₖ of the martingale control.
    martingales: list[Array]


class Scorer:
    """The rates as a function of their coefficients, and the sums that follow from them.

    Attributes:
        dynamics: The process's dynamics, with the coefficients of the rates computed only once.
    """

    def __init__(
        self, dynamics_at: Callable[[Params], Dynamics], theta: Params, effects: Effects | None
    ) -> None:
        own = dynamics_at(theta)
        prepare, self._rates, families = hoisted(
            lambda x, state, time: dynamics_at(x).rates(state, time),
            *(theta, own.blank_state, jnp.zeros(())),
        )
        self._coefficients, self._pull_back = jax.vjp(prepare, dict(theta))
        self._kinds, self._reads_time = np.arange(own.kind_count), own.reads_time
        self._effects, self._has_powers = effects, Family.REAL_POWER in families
        self._is_singular = bool(families & _SINGULAR)
        # XLA compiles a loop for each carried array, so numerous coefficients share one array.
        self._is_packed = len(self._coefficients) > FEW_KINDS
        rates = partial(self._rates, self._coefficients)
        self.dynamics = own.with_rates(with_fast_powers(rates) if self._has_powers else rates)

    def first(self) -> Sums:
        """Return the sums at the start of a path, which are all 0."""
        state, zeros = self.dynamics.blank_state, jax.tree.map(jnp.zeros_like, self._coefficients)
        count = 0
        if (effects := self._effects) is not None:
            count = len(jax.eval_shape(lambda x: effects(jnp.zeros(()), flattened(x)), state))
        packed = jnp.zeros((2 + count, sum(x.size for x in zeros)))
        return Sums(packed if self._is_packed else [zeros] * (2 + count), [jnp.zeros(())] * count)

    def advanced(
        self, sums: Sums, state: PyTree, start: Array, end: Array, kind: Array, places: Array
    ) -> Sums:
        """Return the sums after a step that ends with this kind of event, or −1 for none.

        `places` are two uniform numbers, for the integrals of the score and of the control.
        """
        effects = []
        if self._effects is not None:
            found = self._effects(start * (1 / self.dynamics.horizon), flattened(state))
            effects = list(map(computed_once, found))
        gains = with_fast_powers(self._gains, logs=True) if self._has_powers else self._gains
        return jax.tree.map(jnp.add, sums, gains(effects, state, start, end, kind, places))

    def _at(self, state: PyTree, time: Array) -> tuple[Array, Callable[[list[Array]], PyTree]]:
        """Return the rates λ, and a map from weights w to the slopes of w·λ in the coefficients."""
        rates, pull_back = jax.vjp(lambda x: self._rates(x, state, time), self._coefficients)
        pull_back = with_strong_zeros(pull_back) if self._is_singular else pull_back

        def slopes(weights: list[Array]) -> PyTree:
            if self._is_packed:
                return jax.vmap(lambda x: ravel_pytree(pull_back(x))[0])(jnp.stack(weights))
            return [pull_back(x)[0] for x in weights]

        return rates, slopes

    def _gains(
        self, effects: PyTree, state: PyTree, start: Array, end: Array, kind: Array, places: Array
    ) -> Sums:
        """Return what one step adds to the sums."""
        length, fired = end - start, kind == self._kinds
        rates, slopes = self._at(state, end)
        of_event = jnp.where(fired, 1 / _total(jnp.where(fired, rates, 0.0)), 0.0)
        of_score, others = of_event - length, []
        if self._reads_time:
            zeros = [jnp.zeros(len(rates))] * (1 + len(effects))
            compensator = self._at(state, start + places[0] * length)[1]
            others = [slopes([of_event, *zeros]), compensator([zeros[0] - length, *zeros])]
            of_score, (rates, slopes) = zeros[0], self._at(state, start + places[1] * length)
        # Unequal weights keep a rate that rises from cancelling one that falls.
        of_zeros = jnp.where(rates == 0, length * np.sqrt(2 + self._kinds), 0.0)
        found = slopes([of_score, of_zeros, *(length * x for x in effects)])
        return Sums(
            jax.tree.map(lambda x, *more: sum(more, x), found, *others),
            [_total(x * (jnp.where(fired, 1.0, 0.0) - length * rates)) for x in effects],
        )

    def finished(self, sums: Sums, summary: Summary) -> Summary:
        """Return the summary with the sums, whose derivatives are now in θ."""
        unpacked = ravel_pytree(self._coefficients)[1] if self._is_packed else list
        score, creation, *drifts = (self._pull_back(unpacked(x))[0] for x in sums.slopes)
        return summary._replace(
            score=score, creation=creation, martingales=sums.martingales, drifts=drifts
        )


def _total(terms: jax.Array) -> jax.Array:
    return terms.sum() if len(terms) > FEW_KINDS else sum(terms[1:], terms[0])
