"""Flagging a derivative at a kink of the mean, with the slope to each side.

The mean has a kink where paths sit exactly on a kink of F with positive probability, as when a
count equals a capacity. `estimators.ties` measures the two slopes, and this module puts them in
words.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from malliax._core.types import Bools, Floats
from malliax.api.estimators.ties import Kink, Linear, find_kinks
from malliax.api.running import FinishedRun
from malliax.engine.request.problem import Problem
from malliax.methods.differences.step_selection import shows_kink
from malliax.results.concern import Concern
from malliax.results.estimate import Estimate, Sensitivities

_KINK = Concern(
    "{subject} has a kink at this value of {name}, as when a count equals a capacity, so it "
    "has no derivative there: the slope{entry} is {left} to the left and {right} to the right.",
    (
        "use the slope for the side that you need",
        "move the parameter off that point",
        "hold it with Fixed(value) if only its whole values matter",
    ),
)


class KinkWarning(NamedTuple):
    """The warning about the kinks in one parameter, with the entries that it concerns."""

    name: str
    #: Shape (entries of what is differentiated, components of the parameter).
    entries: Bools
    message: str

    def applied(self, estimate: Estimate, entries: Bools) -> Estimate:
        """Return the estimate with this warning, in place of any mere symptoms of the kink."""
        entries = entries.reshape(np.shape(estimate.value))
        others = estimate.warnings if np.any(estimate.flagged & ~entries) else ()
        flagged = (estimate.flagged | entries)[()]
        return replace(
            estimate, warnings=tuple(dict.fromkeys((self.message, *others))), flagged=flagged
        )


def with_kinks_flagged(
    finished: FinishedRun, linear: Linear = np.asarray, result: Sensitivities | None = None
) -> Sensitivities:
    """Return the result of a run, flagged wherever its one-sided slopes differ.

    For a function of the run's derivatives, such as those of a ratio, pass that function's
    `result`, and as `linear` the map from the run's samples to the samples of the result.
    """
    plan, result = finished.plan, finished.result if result is None else result
    if plan.problem.is_rough:
        return result
    suspected = shows_kink(plan, finished.summary)
    kinks = find_kinks(plan, standard_errors(plan.problem, result), linear, suspected)
    return with_warnings(result, kink_warnings(plan.problem, kinks, "The value"))


def standard_errors(problem: Problem, result: Sensitivities) -> Floats:
    """Return the standard errors as (P, H), infinite for a parameter that the result lacks."""
    assert result.baseline is not None
    errors = np.full((problem.dimension, np.size(result.baseline.value)), np.inf)
    for name, estimate in result.items():
        errors[problem.rows([name])] = np.reshape(estimate.stderr, (errors.shape[1], -1)).T
    return errors


def with_warnings(result: Sensitivities, warnings: Iterable[KinkWarning]) -> Sensitivities:
    """Return the result with each of these warnings on the estimate of its parameter."""
    flagged = {x.name: x.applied(result[x.name], x.entries) for x in warnings}
    return Sensitivities({**result, **flagged}, result.baseline)


def kink_warnings(problem: Problem, kinks: Sequence[Kink], subject: str) -> Iterator[KinkWarning]:
    """Yield a warning for each parameter with a kink, giving the two slopes furthest apart."""
    for name in problem.names:
        rows, shape = problem.rows([name]), problem.setup.params[name].shape
        if not (own := [x for x in kinks if rows[x.component]]):
            continue
        entries = np.zeros((len(own[0].differ), problem.dimension), bool)
        entries[:, [x.component for x in own]] = np.transpose([x.differ for x in own])
        widest = max(own, key=lambda x: _gaps(x).max())
        entry = int(_gaps(widest).argmax())
        index = np.unravel_index(widest.component - rows.argmax(), shape)
        left, right = (
            "undefined" if np.isnan(slope) else f"{slope:.4g} ± {error:.2g}"
            for slope, error in zip(widest.slopes[:, entry], widest.stderr[:, entry], strict=True)
        )
        concern = _KINK.about(
            subject=subject,
            name=repr(name) + (str(list(map(int, index))) if shape else ""),
            entry=f" of entry {entry}" if len(entries) > 1 else "",
            left=left,
            right=right,
        )
        yield KinkWarning(name, entries[:, rows], concern.message())


def _gaps(kink: Kink) -> Floats:
    """Return the distance between the two slopes of each entry, or −1 where they do not differ."""
    return np.where(kink.differ, np.nan_to_num(np.ptp(kink.slopes, axis=0)), -1.0)
