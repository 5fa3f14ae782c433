"""Models with a part that plain paths or a grid would miss, for every entry point.

They offer what `crossings.Case` does. Each has one parameter x, and a mean in closed form.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from crossings import ENTRIES
from scipy import linalg
from support import identity, total

import malliax as mx


def rare_stream(p):
    quakes = mx.Poisson(1e-3 * p["x"], 1.0, 1e3)
    return mx.Streams({"motor": mx.Poisson(10 + p["x"], 1.0), "quakes": quakes})


def rare_rows(p):
    def catalogue(loss, rate):
        rates = jnp.array([1.0, rate])
        return mx.Poisson(rates.sum(), 1.0, mx.Empirical([1.0, loss], rates))

    return mx.Streams(
        {"wind": catalogue(30.0, 1e-2 * p["x"]), "quake": catalogue(1e3, 1e-3 * p["x"])}
    )


def rare_reaction(p):
    return mx.JumpProcess(lambda n, t: [10 + p["x"], 1.0 * n, 1e-3 * p["x"]], [1, -1, 1], 0, 1.0)


def trunk(p):
    return mx.JumpProcess(lambda n, t: [p["x"], 1.0 * n], [1, -1], 0, 10.0)


def overflow(rate):
    counts = np.arange(13.0)
    generator = np.diag(np.full(12, rate), 1) + np.diag((counts * (counts < 12))[1:], -1)
    return linalg.expm(10 * (generator - np.diag(generator.sum(axis=1))))[0, -1]


def flash(p):
    return mx.NonHomogeneousPoisson(
        lambda t: 0.2 + p["x"] * jax.scipy.stats.norm.pdf(t, 0.37, 1e-6), 1.0
    )


def barriers(p, events):
    return p["x"] * (total(p, events) + 1e7 * jnp.all(events.latent < 0.1))


def faded(p, e):
    return e.sum(jnp.exp((e.times - e.horizon) / p["x"] ** 2))


class Hidden(NamedTuple):
    name: str
    built: mx.Model
    x: float
    mean: Callable
    paid: Callable = identity
    entry: str = ""
    method: str = "Auto"
    units: str = "plain"

    def __str__(self):
        return f"{self.name}, {self.entry}"

    def model(self):
        return self.built, {"x": self.x}

    def payoff(self):
        return self.paid

    def truth(self, order):
        rule, step = [[0, 1, 0], [-0.5, 0, 0.5], [1, -2, 1]][order], 1e-3
        value = np.dot(rule, [self.mean(self.x + k * step) for k in (-1, 0, 1)]) / step**order
        return value, 1e-4 * abs(value) + 1e-7 * order * abs(self.mean(self.x))


_MODELS = [
    Hidden("a rare stream", mx.Model(rare_stream, total), 1e-4, lambda x: 10 + 2 * x),
    Hidden("rare rows", mx.Model(rare_rows, total), 1e-4, lambda x: 2 + 1.3 * x),
    Hidden(
        "a rare reaction",
        mx.Model(rare_reaction, lambda p, e: e.sum(jnp.array([1.0, 0.0, 1e3])[e.kinds])),
        1e-4,
        lambda x: 10 + 2 * x,
    ),
    Hidden(
        "an overflow", mx.Model(trunk, lambda p, e: e.states.max()), 1.5, overflow, mx.exceeds(11.5)
    ),
    Hidden("a flash", mx.Model(flash, lambda p, e: e.count), 3.0, lambda x: 0.2 + x),
    Hidden(
        "six barriers",
        mx.Model(mx.Poisson(2.0, 1.0), barriers, latent=dist.Uniform(np.zeros(6), 1.0)),
        1.0,
        lambda x: 12 * x,
    ),
    Hidden("a steady level", mx.Model(mx.Poisson(1.0, mx.LongRun()), faded), 4.0, np.square),
]
HIDDEN = [model._replace(entry=entry) for model, entry in itertools.product(_MODELS, ENTRIES)]
