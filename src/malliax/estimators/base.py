"""The interface of an estimator."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from malliax._frozen import Frozen, freeze
from malliax._pytree import pytree
from malliax._types import Array, Params, Payoff
from malliax.calculus.path import Path
from malliax.calculus.setup import Setup
from malliax.estimators.probes import tracing
from malliax.estimators.problem import Problem
from malliax.estimators.rule import Kernel, Plan, Rule
from malliax.estimators.validity import hidden_dependence
from malliax.events import Events
from malliax.model import Model


class Estimator:
    """A way to turn one path into one sample of ∂θE[h(F)].

    To write your own, subclass this and define `sample`. Batching, error bars, diagnostics and
    executors come from the library.
    """

    #: Whether to flag a parameter whose effect autodiff cannot see.
    uses_autodiff: ClassVar[bool] = True
    #: Whether `sample` accounts for parameters of the process and of the marks' law.
    handles_law: ClassVar[bool] = False

    def sample(
        self, model: Model, params: Params, payoff: Payoff, events: Events, *, wrt: str, key: Array
    ) -> Array:
        """One sample, with the payoff's shape followed by that of `params[wrt]`.

        It runs under `jit` and `vmap`. `key` is randomness that is independent of `events`.
        """
        raise TypeError(f"{type(self).__name__} must define sample(...) to serve as an estimator.")

    def _plan(self, problem: Problem) -> Plan:
        """The built-in estimators override this instead, to run pilots and share work."""
        label = type(self).__name__
        if not self.handles_law and (in_law := problem.affecting("arrivals", "laws")):
            raise ValueError(
                f"{in_law[0]!r} is a parameter of the law, which {label} does not account for. "
                "Leave it out of wrt, or set handles_law = True if sample does."
            )

        def use(setup: Setup) -> Array:
            with tracing(f"{label}.sample", setup.params):
                return _samples(self, setup, problem.example_events(), jax.random.key(0))

        kernel = Kernel(problem.setup, _OwnRule(freeze(self, use, problem.setup)))
        concerns = hidden_dependence(problem) if self.uses_autodiff else {}
        return Plan(kernel, True, dict.fromkeys(problem.names, label), concerns)


def _samples(estimator: Estimator, setup: Setup, events: Events, key: Array) -> Array:
    payoff_shape = jax.eval_shape(
        lambda x: jnp.asarray(setup.payoff(x)), jnp.zeros(setup.value_shape)
    ).shape
    rows = []
    for name in setup.wrt:
        sample = estimator.sample(
            setup.model, setup.params, setup.payoff, events, wrt=name, key=key
        )
        sample, wanted = jnp.asarray(sample, float), payoff_shape + setup.params[name].shape
        if sample.shape != wanted:
            raise ValueError(
                f"{type(estimator).__name__}.sample must return the payoff's shape followed by "
                f"the parameter's, {wanted}; got {sample.shape}."
            )
        rows.append(sample.reshape(-1, setup.params[name].size).T)
    return jnp.concatenate(rows)


@pytree
class _OwnRule(Rule):
    estimator: Frozen[Estimator]

    def __call__(self, path: Path) -> dict[str, Array]:
        key = path.draw.key_for("free")
        return {"values": _samples(self.estimator.value, path.setup, path.events, key)}


def check_estimator(name: str, estimator: Any) -> Estimator:
    if not isinstance(estimator, Estimator):
        raise TypeError(
            f"{name} must be an Estimator instance, such as Auto() or Malliavin(parabola); got "
            f"{estimator!r}."
        )
    return estimator
