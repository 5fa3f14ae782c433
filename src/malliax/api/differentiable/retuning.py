"""Choosing which tuned program serves a call, and tuning another if none can.

A program checks its own run. A concrete call that lies far from every point seen so far is also
checked on the host, by `PlanValidity`. The host makes the checks that no compiled program can: the
refusals of the other entry points, and the searches for rare parts of the payoff and for rare
sources of events.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, NoReturn

import jax
import numpy as np

from malliax._core import arguments
from malliax._core.compiling.frozen import frozen_in
from malliax._core.precision import in_float64
from malliax._core.settings import outside_trace
from malliax._core.types import Params
from malliax._core.warnings import warn
from malliax.api.differentiable.program import MESSAGES, Outputs, Program, program_of
from malliax.api.differentiable.tuning import Tuned
from malliax.api.estimates import announce
from malliax.api.ratio import linearised
from malliax.engine.facts.admission import warn_of_unused
from malliax.engine.facts.sources import unmet_sources
from malliax.engine.request.problem import Problem
from malliax.importance.rarity import TUNING as RARITY
from malliax.importance.rarity import with_sampler, with_stress_test
from malliax.paths.payoffs import Exceeds


class ValidityTuning(NamedTuple):
    #: A verdict holds until a parameter has changed by this share of its size, a factor of 1.5. An
    #: optimiser then needs few of them, and each call's own watch covers the steps between.
    near: float = 1 / 3
    #: An unseen part of this many standard errors would spoil an error bar, but a call has none.
    slight: tuple[float, float] = (RARITY.harmful, 2.0)


TUNING = ValidityTuning()


@dataclass
class PlanValidity:
    """Says whether one tuned plan may serve at other parameters, and remembers its verdicts.

    Attributes:
        admit: Checks the request at some flat parameters, as every entry point does.
    """

    admit: Callable[[Params], Problem]
    tuned: Tuned
    _verdicts: list[tuple[Params, str]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._verdicts.append((self.tuned.problem.setup.params, ""))

    def fault(self, params: Params) -> str:
        """Return the plan's fault at these concrete values in words, or an empty string. Raises if
        an entry point would refuse the values.
        """
        distance, verdict = min((_distance(params, x), verdict) for x, verdict in self._verdicts)
        if distance > TUNING.near:
            verdict = outside_trace(partial(self._check, params))
            self._verdicts.append((params, verdict))
        return verdict

    @in_float64
    def _check(self, params: Params) -> str:
        problem, planned = self.admit(params), self.tuned.plan.problem
        if _misses_a_part(problem, planned):
            return MESSAGES.unseen_part
        if not problem.measure:
            unmet = unmet_sources(replace(problem, sampler=planned.sampler))
            if np.any(unmet & ~unmet_sources(planned)):
                return MESSAGES.rare_derivative
        return ""


def _misses_a_part(problem: Problem, planned: Problem) -> bool:
    """Whether paths planned for the problem `planned` would miss a rare part of `problem`."""
    # Each call's count of hits judges a probability or a quantile, and a doubt of the tuning has
    # been announced.
    if isinstance(problem.setup.payoff, Exceeds) or planned.concerns:
        return False
    if planned.sampler.is_weighted or problem.is_ratio:
        tested = with_sampler(linearised(problem) if problem.is_ratio else problem)
        # A call counts its hits for the ratio of the tuning point, and not for its own.
        if tested.sampler.is_weighted and not planned.sampler.is_weighted:
            return True
    else:
        tested = with_stress_test(problem)
    is_slight = TUNING.slight[0] < tested.unseen < TUNING.slight[1]
    # One of the concerns is then that of the slight part.
    return len(tested.concerns) > is_slight


def _distance(first: Params, second: Params) -> float:
    """Return the largest relative change of a parameter.

    A parameter that may cross 0 has a size of at least 1.
    """
    changes = [0.0]
    for name in first:
        pair = np.array([np.ravel(first[name]), np.ravel(second[name])], float)
        size = max(np.linalg.norm(pair, axis=1).max(), float(np.any(pair <= 0)), 1e-300)
        changes.append(float(np.linalg.norm(pair[0] - pair[1]) / size))
    return max(changes)


# A call may have to run every program in turn, so only this many are kept after the first.
_MOST_RETUNED = 3
_HIDDEN = (
    "jit or vmap hides the values of {names}, so the estimator is tuned and checked with 1 in "
    "their place, where it may be a poor or an invalid one. Give differentiable params=."
)


class _Served(NamedTuple):
    """A program, with the host's check of where its plan is valid."""

    program: Program
    validity: PlanValidity
    #: A fault that its watch reports wrongly, even at the tuning point.
    overruled: str = ""
    #: Why its rehearsal doubted a derivative, if it was tuned for a value alone.
    doubt: str = ""

    def fault(self, outputs: Outputs, point: Params, with_derivatives: bool) -> str:
        """Return the first fault that spoils what was asked for, in words, or an empty string."""
        if with_derivatives and self.doubt:
            return self.doubt
        relevant = MESSAGES if with_derivatives else MESSAGES.of_value
        for words, occurs in zip(relevant, outputs.faults, strict=False):
            if occurs and words != self.overruled:
                return words
        return verdict if (verdict := self.validity.fault(point)) in relevant else ""


@dataclass
class Programs:
    """Runs the first program that passes its own checks and the host's, or else tunes a new one.

    The oldest is tried first, so that a call repeats its result while its program is kept. A
    traced call cannot return to the host, and has the first program and its watch alone.

    Attributes:
        admit: Checks the request at some flat parameters.
        tune: Takes what that gives, and whether to rehearse the plan in a full run.
    """

    admit: Callable[[Params], Problem]
    tune: Callable[[Problem, bool], Tuned]
    _served: list[_Served] = field(default_factory=list)

    @property
    def _first(self) -> Tuned:
        return self._served[0].validity.tuned

    def start(self, params: Params, rehearse: bool = True) -> None:
        """Make the first program, in place of any others, and pass on its tuning's warnings."""
        tuned = self._tuned(params, rehearse)
        in_float64(warn_of_unused)(tuned.problem)
        announce({f"The derivative in {name!r}": x for name, x in (tuned.rehearsal or {}).items()})
        self._served = [self._serve(tuned)]

    def refresh(self) -> None:
        """Start again if a closure or a global has changed what the user's functions compute."""
        if self._served and not outside_trace(partial(_is_current, self._first)):
            self.start(self._first.problem.setup.params, self._first.rehearsal is not None)

    def __call__(self, params: Params, key_data: jax.Array, with_derivatives: bool) -> Outputs:
        if not self._served:
            self._start_in_call(params)
        if _shapes(params) != (shapes := _shapes(self._first.problem.setup.params)):
            raise ValueError(f"params must keep the shapes {shapes}; got {_shapes(params)}.")
        first, *others = self._served
        outputs = first.program(params, key_data)
        if arguments.is_traced(outputs):
            return outputs.without_spoilt()
        point = jax.device_get(params)
        if outputs.faults.out_of_range:
            self._check_range(point)
        elif outputs.faults.overflow:
            raise ValueError(MESSAGES.overflow)
        if not (fault := first.fault(outputs, point, with_derivatives)):
            return outputs
        for served in others:
            outputs = served.program(params, key_data)
            if not served.fault(outputs, point, with_derivatives):
                return outputs
        served = self._retuned(point, fault, with_derivatives)
        outputs = served.program(params, key_data)
        if outputs.faults.unseen_part:
            # The full search for rare parts has just passed, and the watch is only a rough one.
            served = served._replace(overruled=MESSAGES.unseen_part)
        if again := served.fault(outputs, point, with_derivatives):
            _give_up(fault, "" if again == fault else again)
        self._served = [first, *[*others, served][-_MOST_RETUNED:]]
        return outputs

    def _check_range(self, point: Params) -> None:
        """Raise if the other entry points would refuse these parameters."""
        try:
            outside_trace(partial(self.admit, point))
        except ValueError as error:
            raise ValueError(f"params leave the model's valid range: {error}") from error

    def _tuned(self, params: Params, rehearse: bool) -> Tuned:
        return outside_trace(lambda: self.tune(self.admit(params), rehearse))

    def _serve(self, tuned: Tuned) -> _Served:
        return _Served(program_of(tuned), PlanValidity(self.admit, tuned))

    def _start_in_call(self, params: Params) -> None:
        """Make the first program during a call, with 1 in place of any value that is traced."""
        hidden = [name for name, x in params.items() if arguments.is_traced(x)]
        if hidden:
            warn(_HIDDEN.format(names=", ".join(map(repr, hidden))), UserWarning)
        typical = {n: np.ones(x.shape) if n in hidden else np.asarray(x) for n, x in params.items()}
        self.start(typical, rehearse=not hidden)

    def _retuned(self, params: Params, fault: str, with_derivatives: bool) -> _Served:
        """Return a program tuned at these values, or raise if its rehearsal doubts the request."""
        try:
            tuned = self._tuned(params, rehearse=True)
        except ValueError as error:
            _give_up(fault, str(error))
        rehearsal = tuned.rehearsal
        assert rehearsal is not None
        if rehearsal.baseline is not None and not rehearsal.baseline.reliable:
            _give_up(fault, rehearsal.baseline.warnings[0])
        doubt = next((words for x in rehearsal.values() for words in x.warnings), "")
        if doubt and with_derivatives:
            _give_up(fault, doubt)
        return self._serve(tuned)._replace(doubt=doubt)


@in_float64
def _is_current(tuned: Tuned) -> bool:
    return all(x.is_current() for x in frozen_in((tuned.problem.setup, tuned.plan.terms)))


def _shapes(params: Params) -> dict[str, tuple[int, ...]]:
    return {name: x.shape for name, x in params.items()}


def _give_up(fault: str, reason: str) -> NoReturn:
    raise ValueError(f"{fault} Tuning again there did not help. {reason}".strip())
