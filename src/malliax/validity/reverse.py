"""Whether reverse mode can follow the model, so that many parameters cost little more than one."""

import jax.numpy as jnp

from malliax._pytree import pytree
from malliax._types import Array
from malliax.paths.path import Path
from malliax.request.problem import Problem
from malliax.validity.probing import probe

# Forward mode is as quick up to this many components of θ for each of F.
_MANY = 8


@pytree
class _Finite:
    def __call__(self, path: Path) -> Array:
        sound = jnp.isfinite(path.d_param).all() & jnp.isfinite(path.score).all()
        return sound | ~jnp.isfinite(path.value).all()


def with_best_mode(problem: Problem) -> Problem:
    """In reverse mode if θ is large and that mode gives finite derivatives on many paths."""
    if problem.dimension <= _MANY * problem.value_size:
        return problem
    # Event by event, each term would have a whole gradient of its own.
    reverse = problem.with_setup(reverse=True, separable=False)
    try:
        return reverse if probe(reverse, _Finite(), 1024).all() else problem
    except (ValueError, NotImplementedError):
        # A while_loop or a callback has no reverse mode.
        return problem
