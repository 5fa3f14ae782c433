"""One validated request, from which estimators plan their work."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from malliax import _arguments
from malliax._tracing.symmetry import Form
from malliax._types import Array, Params
from malliax.binding import bound_model, bound_payoff
from malliax.methods.importance.proposal import Tilt
from malliax.model import Additive, Model, process_at
from malliax.parameters import chosen_names, flatten
from malliax.paths.batch import Batch, make_batch
from malliax.paths.setup import Setup
from malliax.payoffs import AtLevels, Exceeds, RiskMeasure, Target, takes_params
from malliax.realise import expected_candidates
from malliax.request.keys import freeze_model, freeze_payoff, functional_form
from malliax.request.probes import check_padding, check_range, tracing
from malliax.sampling.loop import collect
from malliax.sampling.seeds import Stream, as_integer
from malliax.sampling.source import Source, usual_width

# Event slots that a pilot may use, unless the run itself is larger.
_PILOT_SLOTS = 10_000_000
#: More components of θ than this make a problem wide.
WIDE = 16


def check_model(model: Model, payoff: Target) -> None:
    if not isinstance(model, Model):
        raise TypeError(f"model must be a Model(process, functional); got {model!r}.")
    if not isinstance(payoff, RiskMeasure):
        takes_params("payoff", payoff)


@dataclass(frozen=True)
class Problem:
    """A checked request: the `setup` that programs take, and what only the host needs."""

    setup: Setup
    payoff_shape: tuple[int, ...]
    paths: int
    seed: int
    expected_events: float
    #: The mean count before any thinning.
    candidates: float
    #: Whether the model needs its events in time order.
    ordered: bool
    #: Whether its process `is_clocked`, and so must know the mean that a draw has.
    clocked: bool
    #: Whether the intensity has a burst too short for a grid to see.
    has_burst: bool = False
    #: Whether the plan will also run at other parameters, as under `differentiable`.
    reused_at_other_params: bool = False
    #: The law that all its paths are drawn from, if not the model's own.
    tilt: Tilt | None = None
    #: What is asked for, if it is no mean. The payoff then only has its shape.
    measure: RiskMeasure | None = None

    @classmethod
    def checked(
        cls, model: Model, params: Params, payoff: Target, *, wrt: Any, paths: int, seed: Any
    ) -> "Problem":
        """Probe the model and the payoff. `wrt=False` asks for no derivative."""
        check_model(model, payoff)
        (params, layout), seed = flatten(params), as_integer(seed)
        model = bound_model(model, layout)
        if _arguments.is_traced(params):
            raise TypeError("params are traced. Use differentiable(...) inside jit, grad or vmap.")
        names = () if wrt is False else chosen_names(wrt, params)
        with tracing("process", params):
            expected_events = check_range(model, params)
            source = Source(float(expected_candidates(model, params)), True, seed, Stream.CHECKS)
        frozen_model, value_shape = freeze_model(model, params, source.width)
        measure = None
        if isinstance(payoff, RiskMeasure):
            measure, payoff = payoff, Exceeds(np.zeros(payoff.p.shape))
            if math.prod(value_shape) != 1:
                raise ValueError(
                    f"{type(measure).__name__} needs a scalar F, and this one has the shape "
                    f"{value_shape}. Let the functional return one component, or their sum."
                )
        frozen_payoff, payoff_shape = freeze_payoff(
            bound_payoff(payoff, layout), params, value_shape
        )
        form = functional_form(frozen_model, params)
        process = process_at(model, params)
        setup = Setup(
            frozen_model,
            payoff if isinstance(payoff, AtLevels) else frozen_payoff,
            params,
            names,
            value_shape,
            separable=form == Form.SUM and model.latent is None and process.is_poisson,
        )
        ordered = form == Form.ORDERED or not process.is_poisson
        problem = cls(
            setup,
            payoff_shape,
            paths,
            seed,
            expected_events,
            source.mean,
            ordered,
            process.is_clocked,
        )
        if not isinstance(model.functional, Additive):
            check_padding(setup, problem.source(Stream.CHECKS))
        return replace(problem, measure=measure)

    @property
    def width(self) -> int:
        return usual_width(self.candidates)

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
    def component_names(self) -> Array:
        """The name of each component of θ."""
        return np.repeat(self.names, [self.setup.params[name].size for name in self.names])

    @property
    def is_wide(self) -> bool:
        """Whether θ has so many components that what is kept for each must be small."""
        return len(self.component_names) > WIDE

    def holding(self, names: tuple[str, ...]) -> "Problem":
        """The same problem, with these parameters' effect on the marks left to the score."""
        return replace(self, setup=replace(self.setup, held=names))

    def source(self, stream: Stream, ordered: bool = False, ceiling: Array = None) -> Source:
        """Draws for this model: in time order if it needs that, or if `ordered` asks."""
        mean = self.candidates if ceiling is None else float(ceiling)
        columns = 2 * max(len(self.component_names), 1) * self.outputs
        tilt = self.tilt
        if tilt and ceiling is not None and not self.clocked:
            tilt = tilt.under_ceiling(self.candidates / mean)
        thinned = ceiling is not None or self.clocked
        return Source(mean, ordered or self.ordered, self.seed, stream, columns, thinned, tilt=tilt)

    def affordable(self, paths: int) -> int:
        """`paths` for a pilot, or fewer if they are long."""
        return min(paths, max(_PILOT_SLOTS // self.width, self.paths // 4, 8))

    def observe(self, function: Callable[[Batch], Any], paths: int, source: Source) -> Any:
        """`function` on `paths` paths, or fewer if they are long, stacked on the last axis."""
        return collect(
            lambda x: function(make_batch(self.setup, x)), source, self.affordable(paths)
        )
