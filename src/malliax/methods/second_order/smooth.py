"""Unbiased candidates for the second derivatives of a smooth F."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from malliax._pytree import pytree
from malliax._tracing.dependence import read
from malliax._types import Array
from malliax.diagnostics.concern import Concern
from malliax.methods.likelihood.score import Score
from malliax.methods.malliavin.candidate import DirectedWeight, grouped_checks
from malliax.methods.malliavin.end_checks import fails_at_an_end
from malliax.methods.malliavin.windowed import WindowedWeight
from malliax.methods.second_order.curvature import Curvature, pathwise_curvature, weighted_curvature
from malliax.paths.basis import Basis
from malliax.paths.path import Path
from malliax.paths.setup import Setup, Theta
from malliax.planning.candidate import MOST_CONTROLS, Candidate, Sample, Share
from malliax.planning.survey import Survey
from malliax.request.problem import Problem
from malliax.validity.parameter_jumps import hidden_dependence
from malliax.validity.payoff_jumps import payoff_reach
from malliax.validity.structure import affecting, rows_affecting, structure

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
    """The pairs of components of θ such that the slope of h(F) in one never reads the other."""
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
    """As for a first derivative, its differences from autodiff on smooth steps are its controls."""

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
        curvature, size = weighted_curvature(path, self.weight.field), path.setup.flat_theta.size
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
