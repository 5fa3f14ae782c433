"""A tuned plan as a compiled function of the parameters and a key, which checks its own run.

The plan's coefficients come from other paths, so its mean is unbiased wherever its methods are
valid. Each call tests that validity again, from the same moments as the host uses, and reports what
fails as `Faults`. The limits are wider than the host's, since an optimiser makes thousands of calls
and one NaN ends it. Nothing is asked of the error bar, since none is returned.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from malliax._core.compiling.export import exported
from malliax._core.precision import in_float64, is_narrow, shortest_decimal
from malliax._core.requirements import meets_requirements
from malliax._core.settings import outside_trace
from malliax._core.types import Params, PyTree
from malliax.api.differentiable.hits import effective_hits, with_hits
from malliax.api.differentiable.tuning import Tuned
from malliax.api.estimators.reuse import REFIT_PATHS, refitted, refuted_terms
from malliax.api.ratio import quotient
from malliax.engine.plan.plan import Columns, Plan
from malliax.engine.run.batch import Batch, make_batch
from malliax.engine.run.sampler import PLAIN
from malliax.engine.run.traced import TracedPaths
from malliax.paths.setup import Setup
from malliax.results.moments import Moments
from malliax.results.review import distance_from_zero

Entry = TypeVar("Entry")


class Faults(NamedTuple, Generic[Entry]):
    """The ways in which a call can fail. Later faults are often symptoms of earlier ones."""

    overflow: Entry
    out_of_range: Entry
    out_of_bounds: Entry
    rare_value: Entry
    unseen_part: Entry
    #: These spoil the derivatives alone.
    jump: Entry
    failed_check: Entry
    rare_derivative: Entry

    @property
    def of_value(self) -> tuple[Entry, ...]:
        """The faults that spoil the value as well as the derivatives."""
        return self[:5]


MESSAGES = Faults(
    overflow="A path has more events than fit. Build differentiable with a larger max_events=.",
    out_of_range=(
        "params leave the valid range of the process or of a law. Constrain them, as exp does."
    ),
    out_of_bounds=(
        "The intensity leaves its bounds at these params, or a difference steps out of their "
        "valid range."
    ),
    rare_value="Too few paths reach the rare event at these params.",
    unseen_part=(
        "Paths too rare for a call carry a part of the result at these params, as a fine on a rare "
        "breach or a heavy tail would."
    ),
    jump="The model or the payoff has a jump at these params that it lacked where it was tuned.",
    failed_check=(
        "The estimator fails its checks at these params, or a quantile lies on an atom that may "
        "move."
    ),
    rare_derivative="Too few paths reach the rare event that carries a derivative at these params.",
)


class WatchTuning(NamedTuple):
    #: Standard errors by which a term of mean 0 may miss it. Chance does so twice in a billion.
    identity_z: float = 6.0
    #: The paths that must carry the term's variance, for the normal law to hold that far out.
    identity_hits: float = 30.0


TUNING = WatchTuning()
# The number of a batch that no run reaches.
_OTHER_BATCH = 2**31 - 1


class Outputs(NamedTuple):
    """One call's results, and its faults."""

    value: jax.Array
    #: By name, with the value's shape followed by the parameter's.
    derivatives: dict[str, jax.Array]
    faults: Faults[jax.Array]

    def without_spoilt(self) -> "Outputs":
        """Return the outputs with NaN wherever a fault spoils them, since a traced caller can be
        told in no other way.
        """
        value = jnp.where(jnp.array(self.faults.of_value).any(), jnp.nan, self.value)
        is_spoilt = jnp.array(self.faults).any()
        derivatives = {k: jnp.where(is_spoilt, jnp.nan, x) for k, x in self.derivatives.items()}
        return Outputs(value, derivatives, self.faults)


#: A function of the flat parameters and of the two words of a key.
Program: TypeAlias = Callable[[Params, jax.Array], Outputs]


def program_of(tuned: Tuned) -> Program:
    """Return the compiled program of a tuned plan. It computes in float64 whatever the caller's
    setting, and returns the caller's float type.
    """
    problem = tuned.problem

    @functools.cache
    @in_float64
    def lowered(dtype: DTypeLike) -> Callable[..., PyTree]:
        return exported(
            partial(_estimate, tuned, dtype),
            {
                name: jax.ShapeDtypeStruct(x.shape, dtype)
                for name, x in problem.setup.params.items()
            },
            jax.ShapeDtypeStruct((2,), np.uint32),
        )

    @jax.jit
    @jax.custom_batching.sequential_vmap
    def program(params: Params, key_data: jax.Array) -> Outputs:
        return outside_trace(partial(lowered, jnp.result_type(float)))(params, key_data)

    return program


def _widened(params: Params) -> Params:
    """Return float32 parameters as their shortest decimals, so that they stay equal to the model's
    data where they were.
    """
    return {name: shortest_decimal(x) if is_narrow(x) else x for name, x in params.items()}


def _estimate(tuned: Tuned, dtype: DTypeLike, params: Params, key_data: jax.Array) -> Outputs:
    """Trace one call: the run at `params` on the paths of this key, and every check of it."""
    problem, plan = tuned.problem, _moved(tuned.plan, _widened(params))
    key, ceiling = jax.random.wrap_key_data(key_data, impl="threefry2x32"), plan.ceiling()
    drawn = plan.setup.expected_candidates if ceiling is None else ceiling
    paths = TracedPaths(key, tuned.source, drawn, tuned.room, problem.paths)
    plan = refitted(plan, _other_paths(plan, paths, REFIT_PATHS))
    run = _with_enough_hits(tuned, plan, paths)
    lost = tuned.hits.is_lost(run.hits, plan.setup.params)
    moments = (Moments(problem.paths, *x) for x in run.payoffs)
    unseen = tuned.stress.unseen(run.setup, *moments)
    faults = Faults[jax.Array](
        overflow=run.overflow,
        out_of_range=~(meets_requirements(lambda: plan.setup.process) & plan.setup.is_valid),
        out_of_bounds=run.out_of_bounds,
        rare_value=lost[0].any() | (problem.is_ratio and ~jnp.isfinite(run.value).all()),
        unseen_part=jnp.any(unseen & (tuned.hits.needed[0] > 0)),
        jump=_finds_jump(tuned, plan, paths),
        failed_check=run.failed_check,
        rare_derivative=lost[1:].any(),
    )
    value = run.value.reshape(problem.result_shape).astype(dtype)
    slopes = run.slopes.astype(dtype)
    derivatives = {
        name: slopes[problem.rows([name])].T.reshape(value.shape + params[name].shape)
        for name in problem.names
    }
    return Outputs(value, derivatives, faults)


def _moved(plan: Plan, params: Params) -> Plan:
    """Return the plan at other parameters, which are traced."""
    setup = jax.tree.map(jnp.asarray, plan.setup).at(params)
    terms = jax.tree.map(jnp.asarray, plan.terms)
    return replace(plan, problem=replace(plan.problem, setup=setup), terms=terms)


class _Run(NamedTuple):
    value: jax.Array  # (H,)
    slopes: jax.Array  # (P, H)
    #: The effective number of paths behind the value and each of the plan's derivatives.
    hits: jax.Array
    overflow: jax.Array
    out_of_bounds: jax.Array
    failed_check: jax.Array
    #: The setup that ran, and the `Moments.arrays` of its payoffs with and without their weights.
    setup: Setup
    payoffs: PyTree


def _run(tuned: Tuned, plan: Plan, paths: TracedPaths) -> _Run:
    if tuned.measure:
        plan, quantiles = tuned.measure.aimed(plan, paths)
    (summary, weights, unweighted), overflow, out_of_bounds = paths.run(with_hits(plan))
    value, slopes, hits = summary.payoff.mean, summary.values.mean, effective_hits(weights)
    failed = _fails_a_check(summary)
    if tuned.measure:
        means = jax.tree.map(lambda moments: moments.mean, summary)
        value, slopes, stuck = tuned.measure.read(plan, means, quantiles)
        # No path need lie beyond an atom.
        failed, hits = failed | stuck, jnp.where(quantiles.on_atom, jnp.inf, hits)
    if tuned.problem.is_ratio:
        value, slopes = quotient(jnp.asarray(value), jnp.asarray(slopes), plan.setup)
    faults, payoffs = (overflow, out_of_bounds, failed), (summary.payoff.arrays, unweighted.arrays)
    return _Run(value, slopes, jnp.asarray(hits), *faults, plan.setup, payoffs)


def _with_enough_hits(tuned: Tuned, plan: Plan, paths: TracedPaths) -> _Run:
    """Make one run. If it is short and has few hits, add the hits of further runs to its count.

    The samples of those runs are not used, since stopping at a number of hits would bias the mean.
    """
    if tuned.hits.runs == 1:
        return _run(tuned, plan, paths)

    @jax.jit
    def numbered(number: jax.Array) -> _Run:
        return _run(tuned, plan, replace(paths, key=jax.random.fold_in(paths.key, number)))

    def needs_more(state: tuple[jax.Array, _Run]) -> jax.Array:
        number, kept = state
        lost = tuned.hits.is_lost(kept.hits, plan.setup.params).any()
        return (number == 0) | (lost & (number < tuned.hits.runs))

    def one_more(state: tuple[jax.Array, _Run]) -> tuple[jax.Array, _Run]:
        (number, kept), new = state, numbered(state[0])
        first = jax.tree.map(partial(jnp.where, number == 0), new, kept)
        return number + 1, first._replace(hits=kept.hits + new.hits)

    # The first run is inside the loop, so that it is compiled only once.
    zero = jnp.zeros((), int)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(numbered, zero))
    return jax.lax.while_loop(needs_more, one_more, (zero, blank))[1]


def _fails_a_check(summary: Columns[Moments]) -> jax.Array:
    """Return whether a path or an identity fails, a difference is biased, or a derivative is NaN
    where the value is not.
    """
    values, bias = summary.values, summary.bias
    failed = [
        refuted_terms(summary, TUNING.identity_z, TUNING.identity_hits).any(),
        jnp.any((values.nonfinite > 0) & (summary.payoff.nonfinite == 0)),
    ]
    if bias is not None:
        z = distance_from_zero(bias.mean, bias.m2, bias.m4, bias.count, TUNING.identity_hits)
        # A bias within the noise of one call, or within rounding error, does no harm.
        noise = values.variance / values.count + (1e-9 * values.mean) ** 2
        failed.append(jnp.any((z > TUNING.identity_z) & (bias.mean**2 > noise[:, None])))
    return jnp.array(failed).any()


def _finds_jump(tuned: Tuned, plan: Plan, paths: TracedPaths) -> jax.Array:
    if not tuned.jumps:
        return jnp.asarray(False)
    return tuned.jumps.finds_jump(plan.setup, _other_paths(plan, paths, tuned.jumps.paths))


def _other_paths(plan: Plan, paths: TracedPaths, count: int) -> Batch:
    """Return plain paths in time order, independent of the run's so that a fit adds no bias."""
    source = replace(paths.source, ordered=True, sampler=PLAIN)
    return make_batch(plan.setup, replace(paths, source=source, paths=count).draws(_OTHER_BATCH))
