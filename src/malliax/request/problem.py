"""One validated request, from which estimators plan their work."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from malliax import _arguments
from malliax._frozen import freeze
from malliax._types import Array, Params, Payoff
from malliax.calculus.batch import Batch, make_batch
from malliax.calculus.setup import Setup
from malliax.events import Events
from malliax.model import Additive, Model, is_separable, laws_at, process_at
from malliax.payoffs import Exceeds
from malliax.processes.draw import Draw
from malliax.realise import expected_candidates, realise
from malliax.request.probes import (
    as_real_array,
    check_intensity,
    check_padding,
    tracing,
)
from malliax.sampling.job import Job
from malliax.sampling.loop import collect
from malliax.sampling.seeds import Stream, as_integer
from malliax.sampling.source import Source

# Event slots that a pilot may use, unless the run itself is larger.
_PILOT_SLOTS = 10_000_000


def check_model(model: Model, payoff: Payoff) -> None:
    if not isinstance(model, Model):
        raise TypeError(f"model must be a Model(process, functional); got {model!r}.")
    _arguments.function("payoff", payoff, "F", remedy=", such as exceeds(2.0)")


@dataclass(frozen=True)
class Problem:
    """A checked request: the `setup` that programs take, and what only the host needs."""

    setup: Setup
    payoff_shape: tuple[int, ...]
    paths: int
    seed: int
    expected_events: float

    @classmethod
    def checked(
        cls, model: Model, params: Params, payoff: Payoff, *, wrt: Any, paths: int, seed: Any
    ) -> "Problem":
        """Probe the model and the payoff. `wrt=False` asks for no derivative."""
        check_model(model, payoff)
        params, seed = _arguments.parameters(params), as_integer(seed)
        if _arguments.is_traced(params):
            raise TypeError("params are traced. Use differentiable(...) inside jit, grad or vmap.")
        names = () if wrt is False else _arguments.parameter_names(wrt, params)
        with tracing("process", params):
            laws_at(model, params)
            expected_events = check_intensity(model, params)
            source = Source(float(expected_candidates(model, params)), True, seed, Stream.CHECKS)

        shapes = {}

        def use_model(params: Params) -> Any:
            with tracing("process", params):
                events = realise(model, params, Draw.fixed(5, 16))[0]
                law = process_at(model, params).log_density(events), laws_at(model, params)
            with tracing("functional", params):
                shapes["value"] = value = as_real_array(
                    "functional", model.functional(params, events)
                )
            return events, law, value

        def use_payoff(value: Array) -> Array:
            with tracing("payoff", params):
                shapes["payoff"] = as_real_array("payoff", payoff(value))
            return shapes["payoff"]

        frozen_model = freeze(model, use_model, params)
        frozen_payoff = freeze(payoff, use_payoff, np.zeros(shapes["value"].shape))
        used = payoff if isinstance(payoff, Exceeds) else frozen_payoff
        setup = Setup(
            frozen_model, used, params, names, shapes["value"].shape, is_separable(model, params)
        )
        if not isinstance(model.functional, Additive):
            check_padding(setup.model_only(), source.mean, source.width)
        return cls(setup, shapes["payoff"].shape, paths, seed, expected_events)

    @property
    def names(self) -> tuple[str, ...]:
        return self.setup.wrt

    @property
    def outputs(self) -> int:
        return math.prod(self.payoff_shape)

    @property
    def components(self) -> int:
        return math.prod(self.setup.value_shape)

    @property
    def owners(self) -> Array:
        """The name of each component of θ."""
        return np.repeat(self.names, [self.setup.params[name].size for name in self.names])

    def holding(self, names: tuple[str, ...]) -> "Problem":
        """The same problem, with these parameters' effect on the marks left to the score."""
        return replace(self, setup=replace(self.setup, held=names))

    def example_events(self) -> Events:
        """Events for tracing, to be called inside the traced function."""
        return realise(self.setup.model, self.setup.params, Draw.fixed(5, 16))[0]

    def source(self, stream: Stream, ordered: bool = False, ceiling: float | None = None) -> Source:
        """Draws for this model: in time order if it needs that, or if `ordered` asks."""
        setup, columns = self.setup, 4 * max(len(self.owners), 1) * self.outputs
        mean = float(expected_candidates(setup.model, setup.params)) if ceiling is None else ceiling
        ordered = ordered or not setup.separable
        return Source(mean, ordered, self.seed, stream, columns, ceiling is not None)

    def observe(self, function: Callable[[Batch], Any], paths: int, source: Source) -> Any:
        """`function` on `paths` paths, or fewer if they are long, stacked on the last axis."""
        affordable = max(_PILOT_SLOTS // source.width, self.paths // 4, 8)
        job = Job(lambda draws: function(make_batch(self.setup, draws)), source)
        return collect(job, min(paths, affordable))
