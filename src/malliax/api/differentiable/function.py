"""`differentiable`: E[h(F)] as a JAX function whose derivative is estimated by Monte Carlo."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core import arguments
from malliax._core.precision import in_float64
from malliax._core.settings import standard_settings
from malliax._core.types import Array, Params, PyTree, UserParams
from malliax.api.differentiable.retuning import Programs
from malliax.api.differentiable.tuning import Tuned, tune
from malliax.api.estimators.auto import or_auto
from malliax.api.estimators.base import Estimator
from malliax.api.long_run.horizons import admit_at_one_horizon
from malliax.engine.request.problem import Problem, check_model
from malliax.engine.request.request import Request
from malliax.engine.run.seeds import as_integer
from malliax.paths.model import Model
from malliax.paths.parameters import ParameterLayout, flatten
from malliax.paths.payoffs import Statistic, Target


def differentiable(
    model: Model,
    payoff: Target,
    *,
    estimator: Estimator | None = None,
    paths: int,
    params: UserParams | None = None,
    wrt: str | Sequence[str] | None = None,
    max_events: int | None = None,
    seed: int | Array = 0,
) -> Callable[[UserParams, int | Array], jax.Array]:
    """Make E[payoff(F)] a JAX function, whose derivative is the Monte Carlo estimate.

    Each call averages `paths` paths in float64, and returns JAX's default float type. It also
    checks that the estimator is still valid at its parameters, and that enough paths still carry
    the result. If not, it tunes again there. If that fails too, or a path outgrows `max_events`,
    or the parameters leave their range, it raises a `ValueError`. Under `jit` and `vmap` it can
    neither tune nor raise, and gives NaN. Second derivatives are refused.

    Args:
        model: A `Model`.
        payoff: A payoff, a `Quantile`, a `Shortfall` or a `Ratio`.
        estimator: An `Estimator`. The default is `Auto()`.
        paths: The number of paths in each call.
        params: Typical values, at which the estimator is tuned and checked now. Without them that
            happens at the first call, where 1 stands in, with a warning, for any value that `jit`
            or `vmap` hides.
        wrt: The parameters that may be differentiated. The default is all.
        max_events: Room for the events of one path, with those that thinning rejects and, under
            `Hawkes`, `MixedPoisson` and `JumpProcess`, its padding. The default allows for 4 times
            the expected count where parameters move it. Paths that are not stored need none.
        seed: For the tuning alone.

    Returns:
        A function `(params, key)` for `jit`, `grad`, `jacfwd` and `vmap`. Its `key` is an int or a
        JAX key.

    Raises:
        TypeError: As `sensitivity` does, and if `params` is traced.
        ValueError: As `sensitivity` does, and if the estimator is invalid at `params`.

    Example:
        >>> total = mx.models.CompoundPoisson(rate=2.0, horizon=1.0, jumps=dist.Exponential(1.0))
        >>> mean = mx.differentiable(total.model, lambda x: x, estimator=mx.Pathwise(), paths=1e4)
        >>> print(f"{jax.grad(mean)({'scale': 1.0}, 0)['scale']:.1f}")
        2.0
    """
    check_model(model, payoff)
    if isinstance(payoff, Statistic | Mapping):
        raise TypeError(
            f"payoff cannot be a {type(payoff).__name__} here. Make each input differentiable, or "
            "one payoff that stacks them, and apply your function to the result."
        )
    estimator = or_auto(estimator)
    paths, seed = arguments.whole_number("paths", paths, least=2), as_integer(seed)
    if max_events is not None:
        max_events = arguments.whole_number("max_events", max_events, least=1)
    # Settings that are held still are part of the program, so each set of them has its own.
    known: list[tuple[ParameterLayout, Programs]] = []

    @in_float64
    def admit_at(layout: ParameterLayout, flat: Params) -> Problem:
        nonlocal model
        request = Request(model, layout.as_given(flat), payoff, wrt=wrt, paths=paths, seed=seed)
        model, problem = admit_at_one_horizon(request)
        return problem

    def tune_for(problem: Problem, rehearse: bool) -> Tuned:
        return tune(problem, estimator, max_events, rehearse)

    def programs_for(layout: ParameterLayout) -> Programs:
        if not any(layout.holds_the_same(other) for other, _ in known):
            known.append((layout, Programs(partial(admit_at, layout), tune_for)))
        return next(programs for other, programs in known if layout.holds_the_same(other))

    if params is not None:
        if arguments.is_traced(params):
            raise TypeError("params= must be concrete values. Give traced ones to the function.")
        flat, layout = flatten(params)
        programs_for(layout).start(flat)

    @standard_settings()
    def expected_payoff(params: UserParams, key: int | Array) -> jax.Array:
        flat, layout = flatten(params)
        programs = programs_for(layout)
        programs.refresh()
        arrays = {name: jnp.asarray(x, float) for name, x in flat.items()}
        return _with_derivative(programs)(arrays, _key_data(key))

    return expected_payoff


def _key_data(key: int | Array) -> jax.Array:
    """Return two 32-bit words that stand for an int or a JAX key, whether or not it is traced."""
    if not isinstance(key, jax.Array):
        number = as_integer(key)
        # `jit` makes an array of any int that fits, and the paths must not depend on that.
        fits = number < 1 << 31
        key = jnp.asarray(number if fits else np.random.SeedSequence(number).generate_state(2))
    if key.shape == () and jnp.issubdtype(key.dtype, jnp.integer):
        key = jax.random.key(key)
    return jax.random.bits(key, (2,), jnp.uint32)


def _with_derivative(programs: Programs) -> Callable[[Params, jax.Array], jax.Array]:
    """Return the programs' value as a function, with their derivatives as its autodiff rule."""

    @jax.custom_jvp
    def estimate(params: Params, key_data: jax.Array) -> jax.Array:
        return programs(params, key_data, with_derivatives=False).value

    @jax.custom_jvp
    def with_derivatives(params: Params, key_data: jax.Array) -> tuple[jax.Array, Params]:
        return programs(params, key_data, with_derivatives=True)[:2]

    @partial(estimate.defjvp, symbolic_zeros=True)
    @standard_settings()
    def first_order(primals: PyTree, tangents: PyTree) -> tuple[jax.Array, jax.Array]:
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
    def second_order(primals: PyTree, tangents: PyTree) -> PyTree:
        raise ValueError("differentiable has no second derivatives. Use malliax.hessian.")

    return estimate
