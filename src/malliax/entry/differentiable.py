"""E[h(F)] as a JAX function, whose derivative is the unbiased estimate."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from malliax import _arguments
from malliax._precision import in_float64
from malliax._types import Array, Params
from malliax._warnings import warn
from malliax.entry.program import FAULTS, Program, build, outside_trace
from malliax.estimators.auto import or_auto
from malliax.estimators.base import Estimator
from malliax.model import Model
from malliax.parameters import Layout, flatten
from malliax.payoffs import Target
from malliax.request.problem import check_model
from malliax.sampling.seeds import as_integer
from malliax.validity.admission import admit, warn_of_unused
from malliax.validity.neighbours import with_neighbours

_HIDDEN = (
    "jit or vmap hides the values of {names}, so the estimator is tuned and checked with 1 in "
    "their place, where it may be a poor or an invalid one. Give differentiable params=."
)


def differentiable(
    model: Model,
    payoff: Target,
    *,
    estimator: Estimator | None = None,
    paths: int,
    params: Params | None = None,
    wrt: str | Sequence[str] | None = None,
    max_events: int | None = None,
    seed: int | Array = 0,
) -> Callable[[Params, Array], Array]:
    """A function `(params, key) -> E[payoff(F)]` for `jit`, `grad`, `jacfwd` and `vmap`.

    Each call averages `paths` paths in float64, and returns JAX's default float type. If a path
    outgrows `max_events`, the parameters leave their range, or the estimator fails its identity
    check, the call raises a `ValueError`, or gives NaN under `jit` and `vmap`. Second derivatives
    are refused.

    Args:
        model: As for `sensitivity`, like `payoff`, `estimator` and `paths`.
        params: Typical values, at which the estimator is tuned and checked now. Without them that
            happens at the first call, where 1 stands in, with a warning, for any value that `jit`
            or `vmap` hides.
        wrt: The parameters that may be differentiated. The default is all.
        max_events: Room for the events of one path. The default allows for 4 times the expected
            count where parameters move it.
        seed: For the tuning alone.
    """
    check_model(model, payoff)
    estimator = or_auto(estimator)
    paths, seed = _arguments.whole_number("paths", paths, least=2), as_integer(seed)
    if max_events is not None:
        max_events = _arguments.whole_number("max_events", max_events, least=1)
    # Settings that are held still are part of the program, so each set of them has its own.
    known: list[tuple[Layout, Callable[[Params, Array], Array]]] = []

    @in_float64
    def prepare(at: Params, rehearse: bool) -> Program:
        problem = admit(model, at, payoff, wrt=wrt, paths=paths, seed=seed)
        warn_of_unused(problem)
        return build(
            with_neighbours(problem, problem.setup.params), estimator, max_events, rehearse
        )

    def estimate_for(
        layout: Layout, program: Program | None = None
    ) -> Callable[[Params, Array], Array]:
        def program_for(at: Params) -> Program:
            nonlocal program
            if program is None:
                hidden = [name for name, x in at.items() if _arguments.is_traced(x)]
                if hidden:
                    warn(_HIDDEN.format(names=", ".join(map(repr, hidden))), UserWarning)
                typical = {
                    n: np.ones(x.shape) if n in hidden else np.asarray(x) for n, x in at.items()
                }
                program = outside_trace(prepare, layout(typical), not hidden)
            if (shapes := {name: value.shape for name, value in at.items()}) != program.shapes:
                raise ValueError(f"params must keep the shapes {program.shapes}; got {shapes}.")
            return program

        known.append((layout, _with_derivative(program_for)))
        return known[-1][1]

    if params is not None:
        estimate_for(flatten(params)[1], prepare(params, True))

    def expected_payoff(params: Params, key: Array) -> Array:
        flat, layout = flatten(params)
        estimate = next(
            (x for other, x in known if layout.holds_the_same(other)), None
        ) or estimate_for(layout)
        return estimate({name: jnp.asarray(x, float) for name, x in flat.items()}, _key_data(key))

    return expected_payoff


def _key_data(key: Any) -> Array:
    if not isinstance(key, jax.Array):
        number = as_integer(key)
        # `jit` makes an array of any int that fits, and the paths must not depend on that.
        key = (
            jnp.asarray(number)
            if number < 1 << 31
            else np.random.SeedSequence(number).generate_state(2)
        )
    if key.shape == () and jnp.issubdtype(key.dtype, jnp.integer):
        key = jax.random.key(key)
    return jax.random.bits(key, (2,), jnp.uint32)


def _with_derivative(program_for: Callable[[Params], Program]) -> Callable[[Params, Array], Array]:
    def checked(params: Params, key_data: Array, faults_that_matter: int) -> tuple[Array, Params]:
        value, derivatives, faults = program_for(params).run(params, key_data)
        if not _arguments.is_traced(faults) and faults[:faults_that_matter].any():
            raise ValueError(FAULTS[int(faults.argmax())])
        return value, derivatives

    @jax.custom_jvp
    def estimate(params: Params, key_data: Array) -> Array:
        return checked(params, key_data, len(FAULTS) - 1)[0]

    @jax.custom_jvp
    def with_derivatives(params: Params, key_data: Array) -> tuple[Array, Params]:
        return checked(params, key_data, len(FAULTS))

    @partial(estimate.defjvp, symbolic_zeros=True)
    def first_order(primals: tuple[Params, Array], tangents: tuple[Params, Any]) -> Any:
        value, derivatives = with_derivatives(*primals)
        change = jnp.zeros_like(value)
        for name, tangent in tangents[0].items():
            if isinstance(tangent, jax.custom_derivatives.SymbolicZero):
                continue
            if name not in derivatives:
                raise ValueError(f"{name!r} is differentiated, but is not in wrt: add it.")
            change += jnp.tensordot(derivatives[name], tangent, tangent.ndim)
        return value, change

    @with_derivatives.defjvp
    def second_order(primals: Any, tangents: Any) -> Any:
        raise ValueError("differentiable has no second derivatives. Use malliax.hessian.")

    return estimate
