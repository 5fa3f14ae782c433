"""Whether reverse mode can follow the model, so that many parameters cost little more than one."""

import jax.numpy as jnp

from malliax._pytree import pytree
from malliax._types import Array
from malliax.paths.path import Path
from malliax.request.problem import LIMITS, Problem
from malliax.validity.probing import TUNING, probe
from malliax.validity.structure import affecting


@pytree
class _Finite:
    """Whether a path's derivatives are finite wherever F is."""

    def __call__(self, path: Path) -> Array:
        sound = jnp.isfinite(path.d_param).all() & jnp.isfinite(path.score).all()
        return sound | ~jnp.isfinite(path.value).all()


def with_best_mode(problem: Problem) -> Problem:
    """In reverse mode if θ is large and that mode gives finite derivatives on many paths."""
    if problem.dimension <= LIMITS.forward_components * problem.value_size:
        return problem
    # Event by event, each term would have a whole gradient of its own.
    reverse = problem.with_setup(reverse=True, separable=False)
    try:
        # The score of a path that is not stored is in reverse mode anyway.
        is_score = problem.setup.streaming and not affecting(problem, "value", "laws")
        return reverse if is_score or probe(reverse, _Finite(), TUNING.paths[0]).all() else problem
    except (ValueError, NotImplementedError):
        # A while_loop or a callback has no reverse mode.
        return problem
