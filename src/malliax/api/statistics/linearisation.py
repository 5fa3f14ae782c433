"""The linearised sample g′(m₀)·h of a function g of the means m of some payoffs h.

The run of the means has that sample as further outputs, for a pilot's guess m₀. So the sampler and
the methods are chosen for the statistic's own noise, and the run is judged on that noise, which may
be rare where no payoff is.

With L the mean of that sample, the estimate is g(m) + L − g′(m₀)·m. For the value that is g(m). In
a derivative, the estimate that was tuned for L takes the place of the separate ones for m.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.fields import joined
from malliax._core.types import Array, Bools, Floats, Ints, Params, Payoff
from malliax.api.statistics.chain_rule import OuterFunction
from malliax.engine.request.keys import freeze_payoff
from malliax.engine.request.problem import Problem
from malliax.paths.payoffs import WithData
from malliax.results.joint import random_signs
from malliax.results.moments import REPLICATES


class LinearisationTuning(NamedTuple):
    #: The linearised sample is rounded at this many times its terms' rounding error. It is then
    #: exactly 0 on the paths where they cancel, so that any others are seen to be rare.
    coarsening: float = 4096.0
    #: That is done only if its mean is below this share of its terms. A variance beside a large
    #: mean has no digits to spare.
    cancelling: float = 1e-3
    #: The rounding error of a statistic, as a share of its terms and as a share of its value.
    rounding: tuple[float, float] = (1e-15, 1e-12)


TUNING = LinearisationTuning()


def _with_linearised(
    payoff: Payoff, function: Payoff, rows: Ints, given: tuple[Params, Any], value: Array
) -> Array:
    """Return these `rows` of the linearised sample, and then the payoffs."""
    params, (origin, guess, coarse) = given
    payoffs = joined(payoff(params, value))
    change = jnp.append(payoffs, np.zeros(len(guess) - len(payoffs)))
    sample = jax.jvp(lambda x: joined(function(origin, x)), (guess,), (change,))[1][rows]
    return jnp.concatenate([sample + coarse - coarse, payoffs])


def term_sizes(outer: OuterFunction, inputs: Floats, chosen: Bools) -> Floats:
    """Return about Σ |∂ₖg × inputₖ| over the `chosen` inputs, which is 0 if they do not reach g."""
    shape = REPLICATES, 1 + len(outer.theta), len(inputs)
    sizes = np.where(np.isfinite(inputs) & (inputs != 0), inputs, 1.0) * chosen
    changes = np.random.default_rng(0).uniform(-1, 1, shape) * sizes
    return np.abs(outer.linear(inputs, changes)).max(axis=(0, 1))


@dataclass(frozen=True)
class Linearisation:
    """A statistic near a guess of its inputs. Its tables hold L, then the means, then any others.

    Attributes:
        means: The number of inputs that are means.
        sizes: The `term_sizes` of the means in each output.
    """

    outer: OuterFunction
    guess: Floats
    means: int
    sizes: Floats

    @classmethod
    def at(cls, outer: OuterFunction, means: Floats, others: Floats) -> Self:
        """Linearise at these guesses of the means and of the other inputs."""
        guess = np.concatenate([means, others])
        sizes = term_sizes(outer, guess, np.arange(len(guess)) < len(means))
        return cls(outer, guess, len(means), sizes)

    @property
    def rows(self) -> Ints:
        """The outputs of the statistic that have a linearised sample."""
        return np.flatnonzero(np.isfinite(self.sizes) & (self.sizes > 0))

    def problem_of_means(self, problem: Problem) -> Problem:
        """Return the problem whose payoff is the linearised sample and then the payoffs."""
        setup = problem.setup
        assert setup.payoff is not None
        data = setup.params, self.guess, self._coarseness()[self.rows]
        payoff = partial(_with_linearised, setup.payoff, self.outer.function, self.rows)
        frozen, shape = freeze_payoff(payoff, (setup.params, data), setup.value_shape)
        problem = problem.with_setup(payoff=WithData(frozen, data))
        return replace(problem, payoff_shape=shape, composite=None, unjoined=None)

    def __call__(self, tables: Floats) -> Floats:
        """Return the statistic's table for each table of a batch."""
        own, inputs = np.split(tables, [len(self.rows)], axis=-1)
        found = self.outer(inputs)
        found[..., self.rows] += (
            own - self.outer.linear(self.guess, self._means(inputs))[..., self.rows]
        )
        return found

    def _coarseness(self) -> Floats:
        """Return for each output a number that is added and taken away, to round its sample."""
        table = np.tile(self._means(self.guess), (1, 1 + len(self.outer.theta), 1))
        mean = self.outer.linear(self.guess, table)[0, 0]
        return TUNING.coarsening * self.sizes * (np.abs(mean) < TUNING.cancelling * self.sizes)

    def _means(self, inputs: Floats) -> Floats:
        return np.where(np.arange(len(self.guess)) < self.means, inputs, 0.0)

    def rounding(self, table: Floats, result: Floats) -> Floats:
        """Return the rounding error of each entry of the `result` of a call on this table."""
        inputs = table[:, len(self.rows) :]
        terms = random_signs(0, REPLICATES, *inputs.shape) * inputs
        sizes = np.abs(self.outer.linear(inputs[0], terms)).max(axis=0)
        of_terms, of_value = TUNING.rounding
        return of_terms * sizes + of_value * np.abs(result)
