"""What a compiled run does with each path."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import jax.numpy as jnp

from malliax._pytree import pytree
from malliax._types import Array
from malliax.calculus.path import Path
from malliax.calculus.setup import Setup
from malliax.processes.draw import Draw
from malliax.sampling.source import LARGEST_BATCH


class Rule:
    """A pytree that maps a path to named arrays; `results.diagnostics.review` lists the names.

    Its leaves are the program's inputs, so tuning them compiles nothing.
    """

    @property
    def largest_batch(self) -> int:
        """A rule that sees few paths, or keeps much for each, asks for less."""
        return LARGEST_BATCH

    def __call__(self, path: Path) -> dict[str, Array]:
        raise NotImplementedError

    def thinning(self, setup: Setup) -> tuple[Array, Array]:
        """The `ceiling` and `band` of `realise`, for a rule that resamples the path."""
        return None, None


@pytree
class Kernel:
    setup: Setup
    rule: Rule

    def __call__(self, draw: Draw) -> dict[str, Array]:
        path = Path(self.setup, draw, *self.rule.thinning(self.setup))
        outputs = {"fault": jnp.asarray(False), **self.rule(path)}
        outputs["fault"] |= path.fault
        if "values" in outputs:
            outputs["payoff"] = self.setup.pay(path.value)
            outputs["values"] = jnp.where(
                jnp.isfinite(outputs["payoff"]), outputs["values"], jnp.nan
            )
        return outputs


@dataclass(frozen=True)
class Plan:
    """An estimator's answer to one problem, made before the long run.

    Attributes:
        kernel: Puts out `values`, one sample of shape (P, H) for each path.
        ordered: Whether the kernel needs its events in time order.
        methods: For each parameter, what is done, in words.
        concerns: For some parameters, why the result cannot be trusted.
        plain_variance: The samples' variance without their control variates, if they have any.
    """

    kernel: Kernel
    ordered: bool
    methods: Mapping[str, str]
    concerns: Mapping[str, list[str]] = field(default_factory=dict)
    plain_variance: Array = 0.0
