"""Difference quotients with Richardson extrapolation, and one path's sample of them.

Let g(x) = E[h(F)] at θ + x. The central quotient D(δ) = (g(δ) − g(−δ)) / 2δ has an error that is a
series in δ², and the one-sided D(δ) = (g(δ) − g(0)) / δ has one in δ. With p = 2 or 1 for these,
Richardson extrapolation cancels the first term:

    R(δ) = (2ᵖ D(δ) − D(2δ)) / (2ᵖ − 1).

The same rule at a wider step measures the bias that is left. Both assume that g is smooth across
all the points. A central quotient is blind to a kink at θ, where it gives the mean of the two
slopes, so the even part (g(δ) + g(−δ) − 2 g(0)) / 2δ is extrapolated to δ = 0 as well. That limit
is half the gap between the slopes. A `Scheme` holds the weights of these three terms.

`Differences` applies a scheme to a path. Every point reuses the path's random numbers, so a sample
is 0 unless the path changes within the step δ. Where paths jump in θ its variance is then of order
1/δ, and not 1/δ² (Glasserman and Yao, 1992). If θ is in the arrivals, all points are thinned from
one set of candidate events. A weighted sampler tilts that whole set, so its one likelihood ratio
serves every point.

Each path also takes a quotient at one much narrower step. That is too noisy to estimate with, but
it sees a feature of the mean that all the scheme's own points straddle.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.arguments import is_traced
from malliax._core.compiling.compiler import Compiled
from malliax._core.pytree import pytree, static
from malliax._core.types import Array, Bools, Floats, Numeric, PyTree
from malliax.engine.facts.structure import rows_affecting
from malliax.engine.plan.candidate import Candidate, Sample, Share
from malliax.engine.plan.survey import Survey
from malliax.engine.request.checks import check_range
from malliax.engine.request.problem import Problem
from malliax.laws.composition import numbers_of
from malliax.laws.quantiles import tabulated_laws
from malliax.methods.differences.review import TUNING, review_bias
from malliax.paths.basis import Basis
from malliax.paths.events import Events
from malliax.paths.path import Path
from malliax.paths.setup import Setup
from malliax.results.concern import Concern
from malliax.results.moments import Moments

#: The terms of a scheme, as rows of `Scheme.weights`.
ESTIMATE, BIAS, KINK = range(3)
#: The widest point of a scheme, in steps.
SPAN = 4.0


@dataclass(frozen=True)
class Scheme:
    """A finite-difference rule for a step of 1. A negative step makes a forward rule backward."""

    central: bool
    extrapolated: bool
    #: The multiple of the step at which a rule that is not extrapolated measures its bias.
    second_step: float = SPAN

    @property
    def name(self) -> str:
        if self.extrapolated:
            return "extrapolated central" if self.central else "extrapolated one-sided"
        return "central" if self.central else "forward"

    @property
    def order(self) -> int:
        """The power of the step in the bias, if the mean is smooth."""
        return (1 + self.central) * (1 + self.extrapolated)

    @cached_property
    def points(self) -> Floats:
        """The offsets from θ at which the rule reads the payoff, in steps. 0 is left out."""
        multiples = [1.0, 2.0, SPAN] if self.extrapolated else [1.0, self.second_step]
        return np.outer([1.0, -1.0] if self.central else [1.0], multiples).ravel()

    @cached_property
    def weights(self) -> Floats:
        """The weights of the payoff's changes from θ to the `points`, with shape (3, points).

        The rows give the `ESTIMATE`, its `BIAS`, and the `KINK` term, which is 0 for a one-sided
        rule.
        """
        points = self.points
        multiples = points[points > 0]
        even = (np.abs(points) == multiples[:, None]) / ((1 + self.central) * np.abs(points))
        quotients = even * np.sign(points)
        if self.extrapolated:
            gain = 2 ** (1 + self.central)
            near, far = (gain * quotients[:-1] - quotients[1:]) / (gain - 1)
            # A smooth mean gives 15 for a central rule. The margin is for one that is less so.
            bias = (far - near) / (8 if self.central else 3)
        else:
            near, far = quotients
            bias = (far - near) / (self.second_step**self.order - 1)
        # Without a kink, the even part is a series in the odd powers of the step.
        powers = multiples[:, None] ** np.array([0, 1, 3])[: len(multiples)]
        return np.array([near, bias, self.central * np.linalg.solve(powers, even)[0]])

    @cached_property
    def jump_weight(self) -> float:
        """What a jump of 1 in the payoff, within the first step above θ, adds to a sample."""
        return float(self.weights[ESTIMATE, self.points > 0].sum())


CENTRAL, ONE_SIDED = Scheme(True, True), Scheme(False, True)


@pytree
class Differences(Candidate):
    """Differences in C components of θ; the other rows of its sample are 0.

    Attributes:
        directions: Shape (C, P), with a 1 for each component.
        steps: Shape (C,); negative for a backward difference.
        independent: Whether the points above θ use other random numbers than the rest.
        resimulated: Whether the points differ in their laws, so that each makes its own events.
        thinned: Whether they differ in their arrivals, and so are thinned from a ceiling.
        narrow_check: Whether a path takes one of the narrow steps too.
    """

    directions: Floats
    steps: Floats
    scheme: Scheme = static()
    independent: bool = static()
    resimulated: bool = static()
    thinned: bool = static()
    narrow_check: bool = static()

    share = Share.WHOLE
    name = "finite differences"
    unbiased = False
    # Its wider points may meet a threshold that no path does at θ itself.
    needs_hits = False
    #: Whether `read` gives the payoff itself, so that a jump of F tells the size of its jumps.
    reads_payoff: ClassVar[bool] = True
    all_zero = Concern(
        "No path's payoff changed within the step. The mean is flat here, or moves in steps as it "
        "does for a lattice-valued F times the parameter, or the change is too rare for this run.",
        ("use more paths", "plot expectation over a range of the parameter"),
    )

    @classmethod
    def of(
        cls,
        problem: Problem,
        components: Sequence[int],
        steps: Sequence[float],
        scheme: Scheme,
        independent: bool = False,
        **fields: PyTree,
    ) -> Self:
        """Make the differences in these components of θ, with the coupling that the model needs.

        `fields` are those that a subclass adds.
        """
        chosen = list(components)
        thinned = independent or bool(rows_affecting(problem, "arrivals")[chosen].any())
        resimulated = thinned or bool(rows_affecting(problem, "laws")[chosen].any())
        if streaming := problem.setup.streaming:
            # A path that is not stored has no candidates to thin, and no events to read again.
            resimulated |= not problem.rows(streaming.scored)[chosen].all()
            thinned = False
        return cls(
            np.eye(problem.dimension)[chosen],
            np.asarray(steps, float),
            scheme,
            independent,
            resimulated=resimulated,
            thinned=thinned,
            # A reused plan is judged on each term's own variance, which so few changes cannot give.
            narrow_check=not (independent or problem.reused_at_other_params),
            **fields,
        )

    @property
    def rows(self) -> Bools:
        """A mask of the components of θ that are differenced, with shape (P,)."""
        return np.asarray(self.directions.any(axis=0))

    def offsets(self, points: Array) -> Array:
        """Return the changes of θ at Q points that are given in steps, with shape (C, Q, P)."""
        return (self.steps[:, None] * points)[..., None] * self.directions[:, None]

    def range_error(
        self, setup: Setup, points: Floats, most_steps: float = math.inf
    ) -> ValueError | None:
        """Return the error from building the process or a law at one of these points, or None.

        A process that is sized by a trial run also fails if a path of that run exceeds `most_steps`
        steps.
        """
        for offset in np.concatenate(self.offsets(points)) if self.resimulated else ():
            try:
                check_range(setup.frozen_model, setup.shifted(offset).params, None, most_steps)
            except ValueError as error:
                return error
        return None

    def ceiling(self, setup: Setup) -> Numeric | None:
        return self.ceiling_at(setup, self.scheme.points)

    def ceiling_at(self, setup: Setup, points: Floats) -> Numeric | None:
        """Return the mean number of candidate events from which θ and all points can be thinned.

        The result is None if the points do not differ in their arrivals.
        """
        if not self.thinned:
            return None
        offsets = self.offsets(np.append(points, 0.0))
        return (1 + self.independent) * _most_candidates(replace(setup, payoff=None), offsets)

    def read(self, path: Path, setup: Setup, events: Events) -> tuple[Array, PyTree]:
        """Return the quantity to difference at one point, here the payoff, and an extra, here F."""
        value = setup.evaluate(events)
        return setup.pay(value), value

    def read_at(self, path: Path, points: Array) -> tuple[Array, PyTree, Array]:
        """Return both results of `read` at Q points, and whether the model left its range at each.

        All three have the leading axes (C, Q).
        """

        def at(offset: Array, point: Array) -> tuple[Array, PyTree, Array]:
            setup = path.setup.shifted(offset)
            if not self.resimulated:
                return *self.read(path, setup, path.events), jnp.asarray(False)
            half = (point > 0).astype(int) if self.independent else None
            events, out_of_bounds = path.resimulated(setup, half)
            return *self.read(path, setup, events), out_of_bounds

        def along(offsets: Array) -> PyTree:
            if self.resimulated:
                return jax.lax.map(lambda x: at(*x), (offsets, points))
            return jax.vmap(at)(offsets, points)

        read, extras, out_of_bounds = jax.lax.map(along, self.offsets(points))
        return read, extras, out_of_bounds

    def differenced(self, path: Path) -> tuple[Sample, PyTree]:
        """Return the sample, and the extra result of `read` at each point, with θ itself last.

        `Sample.bias` holds the `BIAS` term, the `KINK` term, and then a gap for each narrow step.
        """
        ratios = np.array(TUNING.narrow_steps)
        # All narrow steps on every path would double the cost.
        chosen = jax.random.randint(path.probe_key(), (), 0, len(ratios)) == np.arange(len(ratios))
        signs = np.array([1.0, -1.0])[: self.narrow_check * (1 + self.scheme.central)]
        # But with a step of its own, each path would search a varying intensity for its bound.
        process = path.setup.process
        takes_all = (
            self.thinned and process.has_independent_events and process.constant_rate is None
        )
        # Or it would make its own table of a gap's quantiles.
        takes_all |= self.resimulated and any(
            tabulated_laws(law) and is_traced(numbers_of(law)) for law in process.gap_laws
        )
        narrow_points = jnp.ravel(
            jnp.atleast_1d(ratios if takes_all else chosen @ ratios)[:, None] * signs
        )
        points = jnp.concatenate([self.scheme.points, narrow_points, jnp.zeros(1)])
        read, extras, out_of_bounds = self.read_at(path, points)
        terms = self.terms_of(read)
        if self.narrow_check:
            changes = read[:, -1 - len(narrow_points) : -1] - read[:, -1:]
            quotients = changes / narrow_points[:, None]
            if takes_all:
                quotients = jnp.where(jnp.repeat(chosen, len(signs))[:, None], quotients, 0.0)
            narrow = self._by_component(quotients.sum(axis=1) / len(signs))
            gaps = len(ratios) * (narrow - terms[:, ESTIMATE])
            terms = jnp.hstack([terms, jnp.where(chosen[:, None], gaps[:, None], 0.0)])
        return Sample(terms[:, 0], bias=terms[:, 1:], out_of_bounds=jnp.max(out_of_bounds)), extras

    def terms_of(self, read: Array) -> Array:
        """Return the scheme's terms, (P, 3, H), from readings at its points and lastly at θ."""
        weights = self.scheme.weights[..., None]
        changes = (read[:, : weights.shape[1]] - read[:, -1:])[:, None]
        # A point that only measures the bias must not make the estimate NaN.
        return self._by_component(jnp.where(weights == 0, 0.0, weights * changes).sum(axis=2))

    def _by_component(self, per_step: Array) -> Array:
        """Divide each of the C rows by its step, and place it in its component's row of P."""
        quotients = (per_step.T / self.steps)[..., jnp.argmax(self.directions, axis=0)]
        return jnp.where(self.directions.any(axis=0), quotients, 0.0).T

    def sample(self, path: Path, basis: Basis) -> Sample:
        sample, values = self.differenced(path)
        if not self.resimulated:
            # F at θ came from the same pass over the events.
            path.value = values[0, -1]
        return sample

    def review(self, values: Moments, bias: Moments | None) -> Iterator[Concern]:
        assert bias is not None
        return review_bias(values, bias)

    def describe(self, survey: Survey, rows: Bools) -> str:
        coupling = "independent draws" if self.independent else "common random numbers"
        own = self.steps[self.directions[:, rows].any(axis=1)]
        steps = ", ".join(f"{step:.3g}" for step in own[:4])
        return f"{self.scheme.name} {self.name}, {coupling}, step {steps}"


@Compiled
def _most_candidates(setup: Setup, offsets: Array) -> Array:
    def mean(offset: Array) -> Array:
        return jnp.asarray(setup.shifted(offset).candidates_beside(setup))

    return jax.vmap(jax.vmap(mean))(offsets).max()
