"""The programs of one function: the first, and those that its calls have needed since."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NoReturn

import jax
import numpy as np

from malliax import _arguments
from malliax._precision import in_float64
from malliax._settings import outside_trace
from malliax._types import Params
from malliax._warnings import warn
from malliax.entry.differentiable.faults import MESSAGES
from malliax.entry.differentiable.program import Outputs, Program, program_of
from malliax.entry.differentiable.tuning import Tuned
from malliax.entry.running import announce
from malliax.validity.admission import warn_of_unused

# A call may have to run every program in turn, so only this many are kept after the first.
_MOST_RETUNED = 3
_HIDDEN = (
    "jit or vmap hides the values of {names}, so the estimator is tuned and checked with 1 in "
    "their place, where it may be a poor or an invalid one. Give differentiable params=."
)


@dataclass
class Programs:
    """Runs the first program that passes its watch, and tunes a new one if none does.

    The oldest is tried first, so that a call repeats its result while its program is kept. A
    traced call cannot return to the host, and has the first program alone.

    Attributes:
        tune: Takes the flat parameters, and whether to rehearse the plan in a full run.
    """

    tune: Callable[[Params, bool], Tuned]
    _programs: list[Program] = field(default_factory=list)
    _shapes: dict[str, tuple[int, ...]] = field(default_factory=dict)

    @in_float64
    def start(self, tuned: Tuned) -> None:
        """Make the first program, and pass on the warnings of its tuning."""
        warn_of_unused(tuned.problem)
        announce({f"The derivative in {name!r}": x for name, x in (tuned.rehearsal or {}).items()})
        self._programs, self._shapes = [program_of(tuned)], _shapes(tuned.problem.setup.params)

    def _tuned_in_call(self, params: Params) -> Tuned:
        """With 1 in place of any value that is traced."""
        hidden = [name for name, x in params.items() if _arguments.is_traced(x)]
        if hidden:
            warn(_HIDDEN.format(names=", ".join(map(repr, hidden))), UserWarning)
        typical = {n: np.ones(x.shape) if n in hidden else np.asarray(x) for n, x in params.items()}
        return outside_trace(partial(self.tune, typical, not hidden))

    def __call__(self, params: Params, key_data: jax.Array, with_derivatives: bool) -> Outputs:
        if not self._programs:
            self.start(self._tuned_in_call(params))
        if _shapes(params) != self._shapes:
            raise ValueError(f"params must keep the shapes {self._shapes}; got {_shapes(params)}.")
        first, *others = self._programs
        outputs = first(params, key_data)
        if _arguments.is_traced(outputs) or not (fault := _fault(outputs, with_derivatives)):
            return outputs
        if fault in MESSAGES.of_request:
            raise ValueError(fault)
        for program in others:
            if not _fault(outputs := program(params, key_data), with_derivatives):
                return outputs
        program = self._retuned(params, fault)
        if again := _fault(outputs := program(params, key_data), with_derivatives):
            _give_up(fault, "" if again == fault else again)
        self._programs = [first, *[*others, program][-_MOST_RETUNED:]]
        return outputs

    def _retuned(self, params: Params, fault: str) -> Program:
        """A program for these values, if its rehearsal there is beyond doubt."""
        try:
            tuned = self._tuned_in_call(params)
        except ValueError as error:
            _give_up(fault, str(error))
        rehearsal = tuned.rehearsal
        assert rehearsal is not None
        for estimate in (rehearsal.baseline, *rehearsal.values()):
            if estimate is not None and not estimate.reliable:
                _give_up(fault, estimate.warnings[0])
        return program_of(tuned)


def _shapes(params: Params) -> dict[str, tuple[int, ...]]:
    return {name: x.shape for name, x in params.items()}


def _fault(outputs: Outputs, with_derivatives: bool) -> str:
    """The first fault that spoils what was asked for, in words, or nothing."""
    faults = outputs.faults if with_derivatives else outputs.faults.of_value
    return next((words for words, x in zip(MESSAGES, faults, strict=False) if x), "")


def _give_up(fault: str, reason: str) -> NoReturn:
    raise ValueError(f"{fault} Tuning again there did not help. {reason}".strip())
