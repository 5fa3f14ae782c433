"""A functional that reads the padding is refused, and one that masks it in any way is not."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import malliax as mx

CLAIMS = mx.Poisson(2.0, 1.0, dist.Exponential(1.0))
MANY_CLAIMS = mx.Poisson(60.0, 1.0, dist.Exponential(1.0))
PAIRS = mx.Poisson(2.0, 1.0, mx.Joint(dist.Normal(), dist.Uniform()))
DEFECTS = mx.Poisson(2.0, 1.0, dist.Bernoulli(1e-8))
BOOK = mx.Streams({"claims": CLAIMS, "calls": mx.Poisson(1.0, 1.0)})
QUEUE = mx.JumpProcess(lambda n, t: [1.0, 1.0 * (n > 0)], [1, -1], 0, 2.0)

UNMASKED = {
    "largest": (CLAIMS, lambda e: e.marks.max()),
    "smallest of many": (MANY_CLAIMS, lambda e: e.marks.min()),
    "second largest": (CLAIMS, lambda e: jax.lax.top_k(e.marks, 2)[0][1]),
    "any rare mark": (CLAIMS, lambda e: jnp.any(e.marks > 30)),
    "any in a rare band": (CLAIMS, lambda e: jnp.any(jnp.abs(e.marks - 20) < 1)),
    "any early time": (MANY_CLAIMS, lambda e: jnp.any(e.times < 1e-6)),
    "any in a corner": (PAIRS, lambda e: jnp.any((e.marks[:, 0] < -6) & (e.marks[:, 1] > 0.9))),
    "a narrow gate": (CLAIMS, lambda e: jnp.sum((e.times > 0.3) & (e.times < 0.3002))),
    "any rare atom": (DEFECTS, lambda e: jnp.any(e.marks == 1)),
    "a stream's largest": (BOOK, lambda e: e["claims"].marks.max()),
    "a stream's last time": (BOOK, lambda e: e["calls"].times.max()),
    "any of a kind": (QUEUE, lambda e: jnp.any(e.kinds == 0)),
    "all early": (QUEUE, lambda e: jnp.all(e.times < 1.0)),
}
MASKED = {
    "by a product": (
        CLAIMS,
        lambda e: jnp.stack([e.mask @ jnp.exp(20 * e.marks), e.mask @ jnp.log(e.marks * e.times)]),
    ),
    "by a penalty": (CLAIMS, lambda e: jnp.maximum((e.marks - 1e6 * ~e.mask).max(), 0.0)),
    "by the count": (PAIRS, lambda e: jnp.where(e.count > 0, e.marks[e.count - 1, 0], 0.0)),
    "by the order of the times": (BOOK, lambda e: jnp.searchsorted(e["calls"].times, 0.5)),
    "by repeating the state": (QUEUE, lambda e: e.states.max()),
}


def sample(process, functional):
    return mx.sample(mx.Model(process, lambda p, e: functional(e)), {}, paths=64, seed=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", UNMASKED)
def test_a_forgotten_mask_is_refused(name):
    with pytest.raises(ValueError, match="depends on the padding"):
        sample(*UNMASKED[name])


@pytest.mark.slow
def test_a_gate_that_only_importance_sampling_meets():
    model = mx.Model(CLAIMS, lambda p, e: jnp.sum(jnp.abs(e.marks - 12.0) < 0.01))
    with pytest.raises(ValueError, match="depends on the padding"):
        mx.expectation(model, {}, mx.exceeds(0.5), paths=5000, seed=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", MASKED)
def test_any_sound_mask_passes(name):
    assert np.isfinite(sample(*MASKED[name])).all()
