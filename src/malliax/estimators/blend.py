"""The rule behind every unbiased estimator: a linear blend of stencils and control variates."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from malliax._pytree import pytree
from malliax._types import Array
from malliax.calculus.basis import Basis
from malliax.calculus.path import Path
from malliax.calculus.stencil import Stencil, apply, plain_stencil
from malliax.estimators.families import Family, Score, Weights, for_each_member
from malliax.estimators.rule import Rule

CHECKS_PER_WEIGHT = 3
# A tuned blend keeps hundreds of numbers for each path, which must stay in the cache.
_TUNED_BATCH = 1024


class Coefficients(NamedTuple):
    """For J members of all families together, and K steps in the basis."""

    members: Array  # (P, J, H); sums to 1 over the members that estimate one share
    controls: Array  # (P, J, K, H)
    score: Array  # (P, H)


@pytree
class Blend(Rule):
    """Sums members' samples, and adds terms of mean 0 if it has `coefficients`.

    Each member, applied to a smooth step φ, should agree in mean with a reference: pathwise
    autodiff for F's share, and the score for the law's. Their difference Z_φ is both a control
    variate and a check.

    Attributes:
        used: Shape (P, J): which members serve which component of θ.
        centred: 1 to subtract h(F on the empty path) from the payoff. A constant changes no
            derivative, and this one stops any flux where F leaves its atom.
    """

    families: tuple[Family, ...]
    basis: Basis
    used: Array
    centred: Array
    coefficients: Coefficients | None = None

    def __call__(self, path: Path) -> dict[str, Array]:
        stencils = self._stencils(path)
        setup, value, empty = path.setup, path.value, path.setup.empty_value()
        payoff = _centred(setup.pay, empty, self.centred)
        steps = _centred(self.basis, empty, 1.0)
        scores = [s.centre[0] for f, s in stencils if isinstance(f, Score)]
        score = scores[0] if scores else jnp.zeros(len(self.used))
        references = {
            False: apply(plain_stencil(*path.d_param.shape, slope=path.d_param), steps, value),
            True: score[:, None] * steps(value),
        }

        def gather(part: Callable[[Family, Stencil], Array]) -> Array:
            parts = jnp.concatenate([part(family, stencil) for family, stencil in stencils])
            return jnp.where(self.used[..., None], jnp.moveaxis(parts, 0, 1), 0.0)

        members = gather(lambda _, stencil: apply(stencil, payoff, value))
        controls = gather(lambda f, stencil: apply(stencil, steps, value) - references[f.of_law])
        stuck = gather(lambda _, stencil: stencil.stuck[..., None])[..., 0]
        outputs = {"stuck": stuck.sum(axis=1), "score": score, "raw value": value}
        outputs["raw empty"] = jnp.all(value == empty)
        if any(isinstance(family, Weights) for family in self.families):
            outputs["identity"] = checks(controls[:, self.is_weight]).reshape(len(self.used), -1)
        if self.coefficients is None:
            return {**outputs, "values": members.sum(axis=1)}
        score = jnp.where(self.used[:, self.of_law].any(axis=1), score, 0.0)
        values = (members * self.coefficients.members).sum(axis=1)
        values += jnp.einsum("pjk,pjkh->ph", controls, self.coefficients.controls)
        return {
            **outputs,
            "values": values + score[:, None] * self.coefficients.score,
            "raw members": members,
            "raw controls": controls,
            "raw stuck members": stuck,
            "raw orientation": jnp.concatenate([stencil.orientation for _, stencil in stencils]),
        }

    @property
    def largest_batch(self) -> int:
        return super().largest_batch if self.coefficients is None else _TUNED_BATCH

    def _per_member(self, trait: Callable[[Family], bool]) -> Array:
        return np.repeat([trait(f) for f in self.families], [len(f.knobs) for f in self.families])

    @property
    def is_weight(self) -> Array:
        return self._per_member(lambda family: isinstance(family, Weights))

    @property
    def of_law(self) -> Array:
        return self._per_member(lambda family: family.of_law)

    def _stencils(self, path: Path) -> list[tuple[Family, Stencil]]:
        stencils, start = [], 0
        for family in self.families:
            active = self.used[:, start : start + len(family.knobs)].any(axis=0)
            start += len(family.knobs)
            optional = isinstance(family, Weights) and len(self.used[0]) > 2
            if optional or len(family.knobs) > 1:
                # Settled outside the loop over members, whose values cannot leave it.
                path.offer_jet(jnp.vstack([path.value, path.d_param]))
            stack = for_each_member(
                partial(family.stencil, path), family.knobs, active if optional else None
            )
            stencils.append((family, stack._replace(points=stack.points[jnp.argmax(active)])))
        return stencils


def checks(controls: Array) -> Array:
    """Sum the controls over the lower, middle and upper steps. For JAX and NumPy arrays."""
    size = controls.shape[-1]
    return controls @ np.eye(CHECKS_PER_WEIGHT)[np.arange(size) * CHECKS_PER_WEIGHT // size]


def _centred(
    function: Callable[[Array], Array], at: Array, amount: Array
) -> Callable[[Array], Array]:
    constant = jax.lax.stop_gradient(function(at))
    constant = jnp.where(jnp.isfinite(constant), amount * constant, 0.0)
    return lambda value: function(value) - constant
