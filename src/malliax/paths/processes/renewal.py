"""The renewal process, whose gaps are independent draws from one law.

Each gap is the law's quantile at one gap of the draw's unit Poisson process. Whatever a sampler
does to that process, such as crowding its events, it therefore does to the renewal process too.

With f the density of a gap and S its survival function, the times t₁ < … < tₙ have the likelihood
Π f(tᵢ − tᵢ₋₁) · S(horizon − tₙ). A parameter that this likelihood cannot describe, because it moves
an atom or an end of the law, gets finite differences.
"""

from dataclasses import replace
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from malliax._core.arguments import is_traced
from malliax._core.cpu.generator import key_from
from malliax._core.cpu.operations import computed_once
from malliax._core.types import Array, Carry, Law, Numeric
from malliax.laws.composition import MIXTURES, components_of, numbers_of, unwrapped, widened
from malliax.laws.density import log_prob
from malliax.laws.given import as_law
from malliax.laws.quantile_tables import fixed_quantile, has_fixed_table
from malliax.laws.quantiles import from_tails, signed_tails, uniforms_in
from malliax.laws.support import support
from malliax.laws.survival import log_survival
from malliax.paths.coordinates import CHOICE, TIMES, Group
from malliax.paths.events import Events
from malliax.paths.processes.base import ROUNDING, GivenMarks, Horizon
from malliax.paths.processes.draw import MOST_SLOTS, Draw
from malliax.paths.processes.faults import Fault, worst
from malliax.paths.processes.unbounded import TrialRun, UnboundedProcess, lacks_room

#: The paths of a trial, and the gaps that each draws at a time.
_TRIAL_SHAPE = 64, 64


class Renewal(UnboundedProcess):
    """Events whose gaps are independent draws from one law. The first gap starts at time 0.

    The parameters of a law with a density have unbiased derivatives, unless they move an end of its
    support. Those, and the parameters of a law with atoms, get finite differences.

    Args:
        gaps: A scalar law on [0, ∞), in any form that `marks` takes. A number gives equal gaps.
        horizon: The end of the path, or `LongRun()`.
        marks: As for `Poisson`.

    Raises:
        ValueError: `gaps` is a vector law. A run raises it if a gap is negative, or if a path has
            over a million events.

    Example:
        >>> arrivals = mx.Renewal(dist.Gamma(2.0, 2.0), horizon=10.0)
        >>> count = mx.Model(arrivals, lambda params, events: events.count)
        >>> print(f"{mx.sample(count, {}, paths=1e5, seed=0).var():.0f}")  # 10 for Poisson arrivals
        5
    """

    rates_can_vanish = False

    def __init__(self, gaps: Law, horizon: Horizon, marks: GivenMarks = None) -> None:
        self.gaps = as_law("gaps", gaps)
        if self.gaps.shape():
            raise ValueError(f"gaps must be the law of one number; got shape {self.gaps.shape()}.")
        super().__init__(horizon, marks)

    @property
    def gap_laws(self) -> list[Law]:
        return [widened(self.gaps)]

    # Simulation.

    @property
    def _other_uniforms(self) -> int:
        """The uniform numbers that a gap needs besides its own, as for a mixture's component."""
        if (needed := uniforms_in(*self.gap_laws)) is None:
            raise ValueError(
                "gaps must be a law that can be drawn from a fixed count of uniform numbers, and "
                f"this {type(self.gaps).__name__} cannot. Give it as an Empirical of its draws."
            )
        return max(needed - 1, 0)

    @property
    def drawn_laws(self) -> dict[Group, Law]:
        others = {CHOICE: dist.Uniform().expand((self._other_uniforms,))}
        return self.laws | others if self._other_uniforms else self.laws

    def _gaps_from(self, exponentials: Array, uniforms: Array) -> Array:
        """Return the gaps that lie as far into their law as these unit exponentials do."""
        (law,) = self.gap_laws
        if has_fixed_table(law):
            return fixed_quantile(law, jnp.log(jnp.expm1(exponentials)))
        own = jnp.where(exponentials > np.log(2), jnp.exp(-exponentials), jnp.expm1(-exponentials))
        tails = jnp.concatenate([signed_tails(uniforms), own[..., None]], axis=-1)
        return from_tails(law, tails[..., : uniforms_in(law)]).astype(float)

    def events_from(self, candidates: Events, draw: Draw) -> tuple[Events, Array | None]:
        exponentials, usable = draw.gaps()
        if draw.owned is not None:
            # A gap runs on through the slots of other streams.
            ticks = jax.lax.cummax(jnp.where(usable, jnp.cumsum(exponentials), 0.0))
            exponentials = jnp.diff(ticks, prepend=0.0)
        uniforms = draw.variates(CHOICE, dist.Uniform().expand((self._other_uniforms,)))
        gaps = jnp.where(usable, self._gaps_from(jnp.where(usable, exponentials, 1.0), uniforms), 0)
        gaps = computed_once(gaps)
        times = jnp.cumsum(gaps)
        # Gaps that add up to the horizon, as equal ones may, must not miss it by rounding.
        within = times <= candidates.horizon * ROUNDING
        events = replace(
            candidates,
            times=jnp.where(usable, jnp.minimum(times, candidates.horizon), candidates.horizon),
            mask=usable & within,
        )
        return events, worst(_fault(gaps), lacks_room(within[-1], draw))

    def trial(self, most_steps: Numeric = MOST_SLOTS) -> TrialRun:
        def goes_on(carry: Carry) -> Array:
            times, counts, fault = carry
            return jnp.any(times <= self.horizon) & (counts.max() <= most_steps) & (fault == 0)

        def advance(carry: Carry) -> Carry:
            last, counts, _ = carry
            keys = jax.random.split(jax.random.fold_in(key, counts.max()))
            gaps = self._gaps_from(
                jax.random.exponential(keys[0], _TRIAL_SHAPE),
                jax.random.uniform(keys[1], (*_TRIAL_SHAPE, self._other_uniforms)),
            )
            times = last[:, None] + jnp.cumsum(gaps, axis=1)
            return times[:, -1], counts + jnp.sum(times <= self.horizon, axis=1), _fault(gaps)

        key, paths = key_from(np.ones(2, np.uint32)), _TRIAL_SHAPE[0]
        first: Carry = jnp.zeros(paths), jnp.zeros(paths, int), jnp.int8(0)
        _, counts, fault = jax.lax.while_loop(goes_on, advance, first)
        return TrialRun(counts.mean()[None], counts.max() + 1.0, fault)

    # The likelihood.

    @cached_property
    def _has_density(self) -> bool:
        try:
            jax.eval_shape(lambda: log_survival(self.gap_laws[0], jnp.ones(())))
        except NotImplementedError:
            return False
        return True

    @cached_property
    def _has_every_gap(self) -> bool:
        """Whether the gaps have a density on all of (0, ∞), whatever the parameters are."""
        with jax.ensure_compile_time_eval():
            ends = _ends(*self.gap_laws)
            is_known = self._has_density and not is_traced(ends)
            return is_known and all(np.all(a == 0) and np.all(np.isinf(b)) for a, b in ends)

    def can_move(self, group: Group) -> bool:
        return (group != TIMES or self._has_every_gap) and super().can_move(group)

    def mean_intensity(self, times: Array) -> Array:
        """The constant 1, since `log_density` accounts for the whole likelihood."""
        return jnp.ones(jnp.shape(times))

    def log_density(self, events: Events) -> Array:
        if not self._has_density:
            return jnp.asarray(self.horizon, float)
        (law,) = self.gap_laws
        gaps = jnp.diff(events.times, prepend=0.0)
        # The padding takes a gap inside the support, so that it adds no NaN to a derivative.
        gaps = jnp.where(events.mask, gaps, support(law).interior)
        last = jnp.where(events.count > 0, jnp.asarray(events.times)[events.count - 1], 0.0)
        unfinished = log_survival(law, events.horizon - last)
        return events.sum(log_prob(law, gaps)) + unfinished + self.horizon

    def likelihood_terms(self, events: Events) -> list[Numeric]:
        """The horizon, the law's numbers, and the times if they may move.

        The numbers that no score describes are cut off from autodiff, so that the search for jumps
        sends their parameters to finite differences.
        """
        numbers: list[Numeric] = [self.horizon, *numbers_of(*self.gap_laws)]
        if self._has_every_gap:
            return [*numbers, events.times]
        unseen = [self.horizon, _ends(*self.gap_laws)] if self._has_density else numbers
        return numbers + [jax.lax.stop_gradient(jnp.nan_to_num(x)) for x in jax.tree.leaves(unseen)]


def _ends(law: Law) -> list[tuple[Array, Array]]:
    """Return the ends of the law's support, or of each component's if it is a mixture."""
    if isinstance(base := unwrapped(law), MIXTURES):
        return [ends for component in components_of(base) for ends in _ends(component)]
    return [support(law)[:2]]


def _fault(gaps: Array) -> Array:
    return Fault.GAP.where(~jnp.all(gaps >= 0))
