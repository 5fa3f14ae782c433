"""Splitting the result of one run into a dict of results, for a target that is a dict."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from malliax._core.fields import by_field, joined
from malliax.api.estimates import announce, levels_of
from malliax.paths.payoffs import Target
from malliax.results.estimate import ByTarget, Estimate
from malliax.results.precision import Result, estimates_of


def by_target(result: Result, target: Target) -> Any:
    """Return the result, or a dict of its parts in the form that each target alone would give."""
    fields = next(iter(estimates_of(result).values()))._fields
    if not isinstance(fields, Mapping):
        return result

    def part(place: slice, shape: tuple[int, ...]) -> Any:
        def cut(estimate: Estimate) -> Estimate:
            own = estimate._part(lambda x: np.array(x[place]).reshape(shape + x.shape[1:])[()])
            return replace(own, _fields=None)

        return _changed(result, cut)

    return _labelled(by_field(fields, part), target)


def _changed(result: Any, change: Any) -> Any:
    """Return the result with `change` applied to each of its estimates."""
    if isinstance(result, Estimate):
        return change(result)
    return type(result)({key: change(x) for key, x in result.items()}, change(result.baseline))


def _labelled(result: Any, target: Target) -> Any:
    """Give each estimate the thresholds or the levels of its own target."""
    if isinstance(target, Mapping):
        return ByTarget({key: _labelled(result[key], x) for key, x in target.items()})
    if isinstance(result, dict):
        return ByTarget({key: _labelled(x, joined) for key, x in result.items()})
    return _changed(result, lambda x: replace(x, **levels_of(target)))


def announce_each(result: Any, subject: str, owner: str = "") -> None:
    """Warn of each flagged estimate in a result or a dict of them.

    `subject` names an estimate, and has a `{}` for each name in that estimate's key.
    """
    if isinstance(result, dict):
        for key, entry in result.items():
            announce_each(entry, subject, f"{owner} of {key!r}")
        return
    estimates = getattr(result, "_distinct", None) or estimates_of(result)
    named = {subject.format(*map(repr, np.ravel(key).tolist())): x for key, x in estimates.items()}
    announce({name + owner: x for name, x in named.items()})
