"""A Malliavin weight as a candidate, with its control variates and its identity check.

For a smooth payoff φ, the weight's sample and pathwise autodiff have the same mean, so

    Z = W φ(F) + (the boundary term for φ) − φ′(F) ∂θF

has mean 0. Over a basis of φ these are control variates, which do the work of centring and
localisation. If one has a mean far from 0, the weight is not valid for the model.

`DirectedWeight` has the sample and the checks. `GivenWeight` takes its direction from the user of
`Malliavin`, and `windowed.WindowedWeight` proposes directions to `Auto`.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.compiling.frozen import Frozen
from malliax._core.pytree import pytree, static
from malliax._core.tracing.dependence import read
from malliax._core.types import Array, Bools, Numeric, PyTree
from malliax.engine.plan.candidate import CHECKS, Candidate, Sample, Share
from malliax.engine.plan.survey import Survey
from malliax.methods.malliavin.directions import Direction, Field
from malliax.methods.malliavin.ends import EndSpeeds, end_speeds, fails_at_an_end
from malliax.methods.malliavin.jump_checks import broken_direction, jumps_nearby
from malliax.methods.malliavin.weight import Face, malliavin_stencil, second_order
from malliax.paths.basis import Basis
from malliax.paths.coordinates import TIMES, coordinates_of, placed
from malliax.paths.path import Path
from malliax.paths.setup import Setup
from malliax.paths.stencil import Stencil, centred
from malliax.results.concern import Concern

_ELSEWHERE = ("use Auto()", "choose another direction", "use FiniteDifference()")
_BREAKS = Concern(
    "F, a density or the ratio ∂θF / (v·∇F) jumps as the events move along the chosen "
    "direction, as happens at a max, a window or a change of order, so the weight is not valid.",
    _ELSEWHERE,
)
_AT_AN_END = Concern(
    "On some paths the direction carries flux through an end of the horizon or of a law's support, "
    "or the density falls so slowly there that the weight's variance is infinite.",
    ("use Auto()", "use Projection()", "choose another direction"),
)


def grouped_checks(controls: Array) -> Array:
    """Sum the controls on the last axis over the lower, middle and upper test payoffs."""
    size = controls.shape[-1]
    return controls @ np.eye(CHECKS)[np.arange(size) * CHECKS // size]


def leaves_step(path: Path, speeds: Array, spread: Array) -> Array:
    """Return, for each component of θ, whether it moves F off a step of the payoff on this path.

    A path lies exactly on a step only if F has an atom there, and the mean then jumps in θ.

    Args:
        speeds: The derivative of F in θ, of shape (P, M).
        spread: A typical scale of F.
    """

    def rise(speed: Array, size: float) -> Array:
        nudge = size * (spread + jnp.abs(path.value)) * jnp.sign(speed)
        return jnp.abs(path.setup.pay(path.value + nudge) - path.setup.pay(path.value - nudge))

    # Across a step the payoff changes as much over a tiny distance as over one far longer.
    near, far = (jax.vmap(partial(rise, size=size))(speeds) for size in (1e-13, 1e-9))
    return jnp.any(near > far / 2 + 1e-9 * jnp.abs(path.setup.pay(path.value)), axis=1)


class DirectedWeight(Candidate):
    """The sample h(F) W with its boundary terms, along the `field` that a subclass gives."""

    #: The ends of the horizon and of the marks' support that get a boundary term.
    faces: tuple[Face, ...]
    #: Whether each path looks for a jump of F or V beside it.
    watched: bool
    #: 1 to subtract h(F on the empty path) from the payoff, which stops any flux where F leaves
    #: its atom.
    centring: Numeric = 1.0

    share = Share.VALUE
    name = "Malliavin weight"
    checks_on_basis = True
    failed_at_an_end = _AT_AN_END
    failed_check = Concern(
        "The identity check fails: on smooth test payoffs the weight disagrees with pathwise "
        "autodiff by {z} standard errors, so it is not valid for this model.",
        _ELSEWHERE,
    )
    failed_path = Concern(
        "F depends on the parameter on paths where it does not move along the chosen direction "
        "(v·∇F = 0), or F or the ratio ∂θF / (v·∇F) jumps as the events move, so the weight misses "
        "a part of the derivative.",
        ("use Auto()", "choose a direction that moves F, such as Malliavin(Marks())"),
    )

    @property
    def field(self) -> Field:
        """The directions in which the path's coordinates move."""
        raise NotImplementedError

    def sample(self, path: Path, basis: Basis) -> Sample:
        stencil = malliavin_stencil(path, self.field, self.faces)
        pathwise = Stencil.pathwise(path.d_param)
        value = path.value
        empty = path.setup.empty_value()
        tests = centred(basis, empty)
        spread = 1 / jnp.max(basis.steepness)
        controls = stencil.apply(tests, value) - pathwise.apply(tests, value)
        fault = stencil.stuck | leaves_step(path, stencil.slope, spread)
        if self.watched:
            fault |= jumps_nearby(path, self.field, spread)
        return Sample(
            stencil.apply(centred(path.setup.pay, empty, self.centring), value),
            controls,
            checks=grouped_checks(controls),
            fault=fault,
            orientation=stencil.orientation,
        )

    def needs_order(self, setup: Setup) -> bool:
        return not self.field.is_local(setup, True)

    def objection(self, survey: Survey) -> Concern | None:
        """Object if F or V jumps along the direction, or if the weight fails at an end."""
        broken = broken_direction(survey.problem, self, self._may_jump(survey))
        if broken.all():
            return _BREAKS
        failed = broken | fails_at_an_end(survey.problem, self)
        if not failed.any():
            return None
        return (_BREAKS if broken.any() else _AT_AN_END).about(failed)

    def _may_jump(self, survey: Survey) -> bool:
        """Whether the direction itself may jump, whatever F does."""
        return False


@pytree
class GivenWeight(DirectedWeight):
    """The Malliavin weight in the direction that the user gave to `Malliavin`."""

    direction: Frozen[Field]
    faces: tuple[Face, ...] = static()
    watched: bool = static()
    label: str = static()
    #: The direction's keyword arguments. They are data, so all their values share a program.
    args: dict[str, Array]
    centring: Numeric = 1.0

    @property
    def field(self) -> Field:
        return self.direction.value.given(self.args)

    def parts(self, path: Path) -> dict[str, Array]:
        terms = path.total(
            partial(second_order, path.jet, partial(self.field.velocities, path.setup))
        )
        terms = terms.stacked()
        stencil = malliavin_stencil(path, self.field, self.faces)
        paid = centred(path.setup.pay, path.setup.empty_value(), self.centring)
        return {
            "d_param": terms.jet[1:],
            "d_w": terms.first[:, 0],
            "d_ww": terms.second,
            "d_w_param": terms.first[:, 1:],
            "weight": stencil.centre,
            "boundary": stencil._replace(centre=0 * stencil.centre).apply(paid, path.value),
        }

    def at_ends(self, setup: Setup) -> EndSpeeds:
        """Return how the direction, which must move the times, behaves at 0 and at the horizon."""
        return end_speeds(setup, replace(self, faces=()))

    def objection(self, survey: Survey) -> Concern | None:
        setup = survey.problem.setup
        steep = TIMES in self.field.coordinates(setup) and self.at_ends(setup).concern
        return steep or super().objection(survey)

    def describe(self, survey: Survey, rows: Bools) -> str:
        numbers = (f"{name}={x:.3g}" for name, x in self.args.items() if not np.ndim(x))
        return f"{self.name} ({', '.join([self.label, *numbers])})"

    def _may_jump(self, survey: Survey) -> bool:
        setup = survey.problem.setup
        field = self.field
        groups = field.coordinates(setup) if isinstance(field, Direction) else (TIMES,)
        example = jax.eval_shape(partial(setup.example_events, survey.problem.width))

        def velocities(args: PyTree, inputs: PyTree) -> list[PyTree]:
            member = self.direction.value.given(args["args"])
            return [member.velocities(setup, placed(inputs["rest"], inputs["moved"]))]

        inputs = {"moved": coordinates_of(example, groups), "rest": example}
        return read(velocities, {"args": self.args}, inputs)["moved"][0].may_jump
