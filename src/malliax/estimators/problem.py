"""One validated request, from which estimators plan their work."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from malliax import _arguments
from malliax._frozen import freeze
from malliax._types import Array, Params, Payoff
from malliax.calculus.roughness import Roughness, roughness
from malliax.calculus.setup import Setup
from malliax.estimators.probes import (
    as_real_array,
    check_intensity,
    check_padding,
    small_draw,
    tracing,
)
from malliax.estimators.rule import Kernel
from malliax.events import Events
from malliax.laws.support import support
from malliax.model import Additive, Model, is_separable, laws_at, process_at
from malliax.payoffs import Exceeds, exceeds
from malliax.realise import expected_candidates, realise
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
    setup: Setup
    payoff_shape: tuple[int, ...]
    paths: int
    seed: int
    separable: bool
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
                events = realise(model, params, small_draw())[0]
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
        setup = Setup(frozen_model, used, params, names, shapes["value"].shape)
        if not isinstance(model.functional, Additive):
            check_padding(replace(setup, payoff=exceeds(0.0), wrt=()), source.mean, source.width)
        separable = is_separable(model, params)
        return cls(setup, shapes["payoff"].shape, paths, seed, separable, expected_events)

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

    def roughness(self, source: str, effect: str, *, parameter: bool = True) -> Roughness:
        """How a parameter, or else one of "times", "marks" and "latent", can affect something.

        The effects are "value" (F), "arrivals" (the law of the times), "laws" (those of the marks
        and the latent variable) and "support" (their bounds).
        """
        setup = self.setup
        shapes = tuple((name, value.shape) for name, value in setup.params.items())
        static = (setup.frozen_model, setup.wrt, setup.value_shape, setup.held)
        return _structure(shapes, *static)[parameter, source][effect]

    def affecting(self, *effects: str) -> tuple[str, ...]:
        return tuple(n for n in self.names if any(self.roughness(n, e) for e in effects))

    def example_events(self) -> Events:
        """Events for tracing, to be called inside the traced function."""
        return realise(self.setup.model, self.setup.params, small_draw())[0]

    def mean_count(self, kernel: Kernel) -> Array:
        ceiling, setup = kernel.rule.thinning(kernel.setup)[0], kernel.setup
        return expected_candidates(setup.model, setup.params) if ceiling is None else ceiling

    def job(self, kernel: Kernel, ordered: bool, stream: Stream) -> Job:
        columns = 8 * max(len(self.owners), 1) * self.outputs
        mean, largest = float(self.mean_count(kernel)), kernel.rule.largest_batch
        return Job(kernel, Source(mean, ordered, self.seed, stream, columns, largest))

    def pilot(
        self, kernel: Kernel, ordered: bool, paths: int, stream: Stream = Stream.PILOT
    ) -> dict[str, Array]:
        """Samples from `paths` paths that the estimate will not use; fewer if they are long."""
        job = self.job(kernel, ordered, stream)
        affordable = max(_PILOT_SLOTS // job.source.width, self.paths // 4, 8)
        return collect(job, min(paths, affordable))


@functools.lru_cache(maxsize=128)
def _structure(
    shapes: tuple, frozen_model: Any, wrt: tuple[str, ...], value_shape: tuple, held: tuple
) -> dict[tuple[bool, str], dict[str, Roughness]]:
    model = frozen_model.value
    params = {name: jax.ShapeDtypeStruct(shape, jnp.float64) for name, shape in shapes}
    example = jax.eval_shape(lambda p: realise(model, p, small_draw())[0], params)

    def effects(inputs: dict[tuple[bool, str], Any]) -> dict[str, Any]:
        setup = Setup(frozen_model, jnp.asarray, inputs[False, "params"], wrt, value_shape, held)
        theta = {name: inputs[True, name] for name in wrt}
        moving = {name: inputs[False, name] for name in ("times", "marks", "latent")}
        events = replace(inputs[False, "events"], **moving)
        moved, varied = setup.carried(theta, events)[0], {**setup.params, **theta}
        process, laws = process_at(model, varied), laws_at(model, varied)
        density = process.log_density(moved) if not process.is_poisson else 0.0
        return {
            "value": setup.value(theta, events),
            "arrivals": (process.mean_intensity(moved.times), moved.horizon, density),
            "laws": jax.tree.leaves(laws),
            "support": [(support(law).lower, support(law).upper) for law in laws.values()],
        }

    inputs = {(True, name): params[name] for name in wrt}
    inputs |= {(False, name): getattr(example, name) for name in ("times", "marks", "latent")}
    return roughness(effects, {**inputs, (False, "params"): params, (False, "events"): example})
