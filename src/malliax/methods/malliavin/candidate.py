"""A Malliavin weight."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from malliax._pytree import pytree, static
from malliax._tracing.dependence import read
from malliax._tracing.frozen import Frozen
from malliax._types import Array
from malliax.methods.malliavin.directions import Direction, Field
from malliax.methods.malliavin.end_checks import spoilt_at_an_end
from malliax.methods.malliavin.faces import Face
from malliax.methods.malliavin.jump_checks import broken_direction
from malliax.methods.malliavin.weight import malliavin_stencil
from malliax.paths.basis import Basis
from malliax.paths.path import Path
from malliax.paths.setup import Setup
from malliax.paths.stencil import apply, centred, plain_stencil
from malliax.planning.candidate import Candidate, Sample, Share
from malliax.planning.survey import Survey
from malliax.validity.concern import Concern

#: The identity is checked on the lower, the middle and the upper steps.
CHECKS = 3
_ELSEWHERE = ("use Auto()", "choose another direction", "use FiniteDifference()")
_BREAKS = Concern(
    "F, a density or the ratio ∂θF / (v·∇F) jumps as the events move along the chosen "
    "direction, as happens at a max, a window or a change of order, so the weight is not valid.",
    _ELSEWHERE,
)
_SPOILT = Concern(
    "On some paths the direction carries flux through an end of the horizon or of a law's support, "
    "or the density falls so slowly there that the weight's variance is infinite.",
    ("use Auto()", "use Projection()", "choose another direction"),
)


class Weight(Candidate):
    """Applied to a smooth step φ, a valid weight agrees in mean with pathwise autodiff.

    Their difference is both a control variate and a check.
    """

    faces: tuple[Face, ...]
    #: 1 to subtract h(F on the empty path) from the payoff, which stops any flux where F leaves
    #: its atom.
    centring: Array = 1.0

    share = Share.VALUE
    name = "Malliavin weight"
    spoilt = _SPOILT
    failed_check = Concern(
        "The identity check fails: on smooth test payoffs the weight disagrees with pathwise "
        "autodiff by {z} standard errors, so it is not valid for this model.",
        _ELSEWHERE,
    )
    failed_path = Concern(
        "F depends on the parameter on paths where it does not move along the chosen direction "
        "(v·∇F = 0), so the weight misses them.",
        ("use Auto()", "choose a direction that moves F, such as Malliavin(Marks())"),
    )

    @property
    def field(self) -> Field:
        raise NotImplementedError

    def sample(self, path: Path, steps: Basis) -> Sample:
        stencil = malliavin_stencil(path, self.field, self.faces)
        pathwise = plain_stencil(*path.d_param.shape, slope=path.d_param)
        value, empty = path.value, path.setup.empty_value()
        tests = centred(steps, empty)
        controls = apply(stencil, tests, value) - apply(pathwise, tests, value)
        size = controls.shape[1]
        return Sample(
            apply(stencil, centred(path.setup.pay, empty, self.centring), value),
            controls,
            checks=controls @ np.eye(CHECKS)[np.arange(size) * CHECKS // size],
            fault=stencil.stuck,
            orientation=stencil.orientation,
        )

    def needs_order(self, setup: Setup) -> bool:
        return not self.field.is_local(setup, True)

    def objection(self, survey: Survey) -> Concern | None:
        broken = broken_direction(survey.problem, self, self._may_jump(survey))
        if broken.all():
            return _BREAKS
        spoilt = spoilt_at_an_end(survey.problem, self)
        return (
            (_BREAKS if broken.any() else _SPOILT).about(broken | spoilt)
            if np.any(broken | spoilt)
            else None
        )

    def _may_jump(self, survey: Survey) -> bool:
        return False


@pytree
class GivenWeight(Weight):
    """The weight in a user's direction."""

    direction: Frozen[Field]
    faces: tuple[Face, ...] = static()
    label: str = static()
    centring: Array = 1.0

    @property
    def field(self) -> Field:
        return self.direction.value

    def describe(self, survey: Survey, rows: Array) -> str:
        return f"{self.name} ({self.label})"

    def _may_jump(self, survey: Survey) -> bool:
        setup, field = survey.problem.setup, self.field
        names = field.coordinates(setup) if isinstance(field, Direction) else ("times",)
        example = jax.eval_shape(partial(setup.example_events, survey.problem.width))

        def velocities(_: Any, inputs: dict[str, Any]) -> list[Any]:
            return [field.velocities(setup, replace(inputs["rest"], **inputs["moved"]))]

        inputs = {"moved": {name: getattr(example, name) for name in names}, "rest": example}
        return read(velocities, {}, inputs)["moved"][0].may_jump
