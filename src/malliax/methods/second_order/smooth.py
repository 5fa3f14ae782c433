"""Unbiased candidates for the second derivatives of a model that is smooth in θ.

`PathwiseTwice` differentiates h(F) twice by autodiff, with the first- and second-order scores of
the law. It needs a payoff without kinks wherever θ moves F.

`WeightTwice` integrates by parts twice, and so takes any payoff. The first derivative in a has the
sample h(F) A_a, where A is the Malliavin weight plus the score. Let D_b be the derivative in b
while the events move against the field V_b, so that F stays as it is. Then

    ∂a∂b E[h(F)] = E[h(F) (D_b A_a + A_a A_b)],

as long as F is smooth along the direction and no flux passes an end of the horizon or of a support.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.pytree import pytree
from malliax._core.tracing.dependence import read
from malliax._core.types import Array
from malliax.engine.facts.jumps.parameter_jumps import hidden_dependence
from malliax.engine.facts.jumps.payoff_jumps import payoff_reach
from malliax.engine.facts.structure import affecting, rows_affecting, structure
from malliax.engine.plan.candidate import MOST_CONTROLS, Candidate, Sample, Share
from malliax.engine.plan.survey import Survey
from malliax.engine.request.problem import Problem
from malliax.methods.likelihood.score import Score
from malliax.methods.malliavin.candidate import DirectedWeight, grouped_checks
from malliax.methods.malliavin.directions import Field
from malliax.methods.malliavin.ends import fails_at_an_end
from malliax.methods.malliavin.weight import Solver, first_order, malliavin_stencil
from malliax.methods.malliavin.windowed import WindowedWeight
from malliax.paths.basis import Basis
from malliax.paths.coordinates import Coordinates, displaced
from malliax.paths.path import Path
from malliax.paths.setup import Setup, Theta
from malliax.results.concern import Concern


class Curvature(NamedTuple):
    """One path's sample of the second derivatives, before any payoff is chosen.

    `value` is F. `first` is the factor A of h(F) in a first derivative, and `second` that in a
    second.
    """

    value: Array  # (M,)
    first: Array  # (P,)
    second: Array  # (P, P)
    #: The first and second derivatives of F that no weight stands for.
    slope: Array  # (P, M)
    bend: Array  # (P, P, M)
    #: Whether the sample misses a dependence on θ, and the sign of v·∇F, as in a `Stencil`.
    stuck: Array  # (P,)
    orientation: Array  # ()

    def apply(self, function: Callable[[Array, Array], Array]) -> Array:
        """Return the samples for payoffs `function(change of θ, F)`, with shape (P, P, payoffs)."""

        def paid(offset: jax.Array) -> Array:
            bent = jnp.tensordot(jnp.outer(offset, offset), self.bend, 2) / 2
            return function(offset, self.value + offset @ self.slope + bent)

        zero = jnp.zeros_like(self.first)
        slopes = jax.jacfwd(paid)(zero).T
        bends = jnp.moveaxis(jax.jacfwd(jax.jacfwd(paid))(zero), 0, -1)
        mixed = self.first[:, None, None] * slopes
        return self.second[..., None] * paid(zero) + mixed + mixed.swapaxes(0, 1) + bends


def _moved(path: Path, offset: jax.Array, push: Coordinates) -> Path:
    """Return the path at θ + `offset`, its events displaced by `push` and then reparametrised."""
    setup: Setup = path.setup.shifted(offset)
    return path.at(setup, path.setup.carried(setup.theta, displaced(path.events, push)))


def _curvature(path: Path, weight: Callable[[Path], Array], flows: Coordinates) -> Curvature:
    """Return the sample for the first-order factor `weight`, with F's own derivatives in full.

    `flows` is the field V, with a row for each component of θ. It is empty if the events stay
    still.
    """
    zero = jnp.zeros(path.setup.flat_theta.size)

    def along(offset: jax.Array) -> Array:
        push: Coordinates = {group: -jnp.tensordot(offset, x, 1) for group, x in flows.items()}
        return weight(_moved(path, offset, push))

    def value(offset: jax.Array) -> Array:
        return _moved(path, offset, {}).value

    # A weight may hold random numbers of its own, so the two factors must not share them.
    other = weight(path.reseeded())
    changes, own = jax.jacfwd(lambda x: (along(x),) * 2, has_aux=True)(zero)
    second = changes + jnp.outer(own, jnp.asarray(other))
    bend = jnp.moveaxis(jax.jacfwd(jax.jacfwd(value))(zero), 0, -1)
    return Curvature(
        path.value,
        own,
        (second + second.T) / 2,
        jax.jacfwd(value)(zero).T,
        bend,
        zero > 0,
        jnp.zeros(()),
    )


def pathwise_curvature(path: Path) -> Curvature:
    """Return the sample that has autodiff for F and scores for the law."""
    return _curvature(path, lambda x: x.score, {})


def weighted_curvature(path: Path, field: Field) -> Curvature:
    """Return the sample whose weights along `field` replace F's derivatives, except on an atom."""
    velocities = partial(field.velocities, path.setup)
    jet, first = first_order(path.jet, velocities, path.events)
    solver = Solver(first[:, 0])
    speeds = jax.tree.map(lambda *x: jnp.stack(x), *velocities(path.events))
    flows: Coordinates = {
        group: jnp.tensordot(solver(jet[1:]), x, 1) for group, x in speeds.items()
    }
    found = _curvature(path, lambda x: malliavin_stencil(x, field, ()).centre + x.score, flows)
    stencil = malliavin_stencil(path, field, ())
    return found._replace(
        slope=stencil.slope,
        bend=jnp.where(solver.singular, found.bend, 0.0),
        stuck=stencil.stuck,
        orientation=stencil.orientation,
    )


_KINKED = Concern("A kink of F or of the payoff gives its first derivative a step.", ())


def is_smooth(survey: Survey) -> bool:
    """Whether the model has two derivatives in θ on every path, and a score that is sound."""
    problem = survey.problem
    effects = structure(problem).parameters.values()
    reaches = [x for y in effects for x in (y.value, y.arrivals, y.laws, y.payoff)]
    rough = any(x.may_bend for x in reaches) or any(
        y.laws and y.densities.may_bend for y in effects
    )
    scored = rows_affecting(problem, "arrivals", "shapes")
    unsound = Score().objection(survey) is not None
    return not (rough or hidden_dependence(problem) or (scored.any() and unsound))


def vanishing_pairs(problem: Problem) -> Array:
    """Return a (P, P) mask of the entries of the Hessian that are 0 by the program's structure.

    For such a pair, the traced slope of h(F) in one parameter never reads the other, and neither
    has a score.
    """
    setup = problem.setup

    def paid(theta: Theta) -> Array:
        value = setup.value(theta, setup.example_events()).reshape(setup.value_shape)
        return 1.0 * setup.at(theta).payoff_at(value)

    def slopes(theta: Theta, _: object) -> list[Array]:
        return [jax.jacfwd(lambda x, a=a: paid({**theta, a: x}))(theta[a]) for a in names]

    scored = affecting(problem, "arrivals", "shapes")
    names = [name for name in problem.names if name not in scored]
    reaches = read(slopes, setup.theta, {})
    pairs = {(a, b) for b in names for a, x in zip(names, reaches[b], strict=True) if not x}
    return np.array(
        [[(a, b) in pairs for a in problem.component_names] for b in problem.component_names]
    )


def _paid(path: Path, curvature: Curvature) -> Array:
    found = curvature.apply(lambda offset, x: path.setup.single().shifted(offset).pay(x))
    return found.reshape(len(found), -1)


@pytree
class PathwiseTwice(Candidate):
    """Second-order autodiff, with the scores of both orders as controls and checks."""

    share = Share.WHOLE
    name = "pathwise derivatives and scores"
    failed_check = Score.failed_check

    @classmethod
    def propose(cls, survey: Survey) -> Iterator[list[Self]]:
        yield [cls()]

    def sample(self, path: Path, basis: Basis) -> Sample:
        curvature = pathwise_curvature(path)
        means_of_zero = jnp.column_stack([curvature.first, curvature.second])[:, :MOST_CONTROLS]
        return Sample(_paid(path, curvature), controls=means_of_zero, checks=means_of_zero)

    def objection(self, survey: Survey) -> Concern | None:
        problem = survey.problem
        if not affecting(problem, "value"):
            return None
        return _KINKED if payoff_reach(problem.setup).may_bend or survey.has_step else None


@pytree
class WeightTwice(Candidate):
    """The second-order Malliavin weight.

    As for a first derivative, its differences from autodiff on smooth test payoffs are its controls
    and its checks.
    """

    weight: WindowedWeight

    share = Share.WHOLE
    name = "second-order Malliavin weight"
    checks_on_basis = True
    failed_check, failed_path = DirectedWeight.failed_check, DirectedWeight.failed_path

    @classmethod
    def propose(cls, survey: Survey) -> Iterator[list[Self]]:
        effects = structure(survey.problem).coordinates
        groups = WindowedWeight.propose(survey, closed=True)
        # Stretching the marks is the direction least likely to meet an end.
        for group in sorted(groups, key=lambda x: "mark" not in x[0].kind):
            moved = [effects[name] for name in group[0].field.coordinates(survey.problem.setup)]
            if not any(y.may_bend for x in moved for y in (x.value, x.arrivals, x.densities)):
                yield [cls(replace(weight, centring=np.float64(0))) for weight in group]

    def sample(self, path: Path, basis: Basis) -> Sample:
        curvature = weighted_curvature(path, self.weight.field)
        size = path.setup.flat_theta.size
        ours, plain = (
            y.apply(lambda _, x: basis(x)) for y in (curvature, pathwise_curvature(path))
        )
        # In parameters of the law alone the two are one formula, and rounding would fail the check.
        controls = jnp.where(jnp.isclose(ours, plain, rtol=1e-9, atol=0.0), 0.0, ours - plain)
        count = controls.shape[-1]
        checks = grouped_checks(controls)
        few = jnp.concatenate(
            [
                curvature.second[..., None],
                controls[..., :: -(-size * (count + 1) // (MOST_CONTROLS + size))],
            ],
            -1,
        )
        return Sample(
            _paid(path, curvature),
            few.reshape(size, -1)[:, :MOST_CONTROLS],
            checks.reshape(size, -1),
            jnp.full(size, curvature.stuck.any()),
            curvature.orientation,
        )

    def needs_order(self, setup: Setup) -> bool:
        return self.weight.needs_order(setup)

    def objection(self, survey: Survey) -> Concern | None:
        found = self.weight.objection(survey)
        if found is None and fails_at_an_end(survey.problem, self.weight, twice=True).any():
            found = DirectedWeight.failed_at_an_end
        return found and found.about()

    def cost(self, survey: Survey) -> float:
        return 4.0
