"""Models that cross the library's features, with true values from NumPy and SciPy alone.

F is a sum of independent terms over the events, so its law follows by FFT from the law of the
count and the distribution function of one term. One parameter a, near 0.6, acts on either.
"""

import functools
import itertools
import random
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import integrate, linalg, stats

import malliax as mx

A, HORIZON = 0.6, 2.0
# The lattice holds the atoms of every term, at A and at the values beside it.
STEP, SIZE, SHIFT = A / 256, 1 << 18, A / 64
ROOTS = np.exp(2j * np.pi * np.arange(256) / 256)


def wave(xp, t):
    return 1 + 0.8 * xp.sin(3 * t)


def telegraph_pgf(rate, horizon):
    switching = np.array([[-0.7, 0.7], [0.7, -0.7]])
    generators = switching + (ROOTS[:, None, None] - 1) * np.diag([1.6 * rate, 0.4 * rate])
    return linalg.expm(horizon * generators).sum(axis=(1, 2)) / 2


def hawkes_pgf(rate, horizon):
    def drift(_, state):
        growth = ROOTS * np.exp(0.8 * state[: len(ROOTS)]) - 1
        return np.concatenate([growth - 2.0 * state[: len(ROOTS)], rate * growth])

    start = np.zeros(2 * len(ROOTS), complex)
    ends = integrate.solve_ivp(drift, (0, horizon), start, "DOP853", rtol=1e-13, atol=1e-15).y
    return np.exp(ends[len(ROOTS) :, -1])


def streams(rate, marks):
    hidden = mx.TelegraphPoisson(0.3 * rate, 0.6, 0.7, HORIZON, marks)
    return mx.Streams({"plain": mx.Poisson(0.7 * rate, HORIZON, marks), "hidden": hidden})


#: From a rate and marks; and the generating function of the count up to a time, at `ROOTS`.
PROCESSES = {
    "Poisson": (
        lambda rate, marks: mx.Poisson(rate, HORIZON, marks),
        lambda rate, end: np.exp(rate * end * (ROOTS - 1)),
    ),
    "varying": (
        lambda rate, marks: mx.NonHomogeneousPoisson(lambda t: rate * wave(jnp, t), HORIZON, marks),
        lambda rate, end: np.exp(rate * (end + 0.8 * (1 - np.cos(3 * end)) / 3) * (ROOTS - 1)),
    ),
    "telegraph": (
        lambda rate, marks: mx.TelegraphPoisson(rate, 0.6, 0.7, HORIZON, marks),
        telegraph_pgf,
    ),
    "Hawkes": (lambda rate, marks: mx.Hawkes(rate, 0.8, 2.0, HORIZON, marks), hawkes_pgf),
    "mixed": (
        lambda rate, marks: mx.MixedPoisson(dist.Gamma(3.0, 3 / rate), HORIZON, marks),
        lambda rate, end: (1 - rate * end * (ROOTS - 1) / 3) ** -3,
    ),
    "streams": (
        streams,
        lambda rate, end: np.exp(0.7 * rate * end * (ROOTS - 1)) * telegraph_pgf(0.3 * rate, end),
    ),
    "mixed streams": (
        lambda rate, marks: mx.Streams(
            {
                "plain": mx.Poisson(0.3 * rate, HORIZON, marks),
                "mixed": mx.MixedPoisson(dist.Gamma(3.0, 3 / (0.7 * rate)), HORIZON, marks),
            }
        ),
        lambda rate, end: (
            np.exp(0.3 * rate * end * (ROOTS - 1)) * (1 - 0.7 * rate * end * (ROOTS - 1) / 3) ** -3
        ),
    ),
    # The rate is drawn at the start, and doubles at the time 0.5.
    "scheduled": (
        lambda rate, marks: mx.JumpProcess(
            *(lambda x, t: rate * x / 4, [0], dist.Poisson(2.0), HORIZON, marks),
            schedule=[(0.5, lambda x: 2 * x)],
        ),
        lambda rate, end: np.exp(2 * np.expm1(rate * (2 * end - 0.5) / 4 * (ROOTS - 1))),
    ),
    # A gap is two of a Poisson process's, so the count is half of that process's, rounded down.
    "renewal": (
        lambda rate, marks: mx.Renewal(dist.Gamma(2.0, 2 * rate), HORIZON, marks),
        lambda rate, end: (
            ROOTS[:, None] ** (np.arange(99) // 2) @ stats.poisson(2 * rate * end).pmf(range(99))
        ),
    ),
    # Births with immigration, whose count is negative binomial.
    "jumps": (
        lambda rate, marks: mx.JumpProcess(lambda n, t: [rate, 0.2 * n], [1, 1], 0, HORIZON, marks),
        lambda rate, end: (1 - np.expm1(0.2 * end) * (ROOTS - 1)) ** (-rate / 0.2),
    ),
}


def catastrophes(scale):
    chances = dist.Categorical(np.array([1 - 1e-7, 1e-7]))
    return dist.MixtureSameFamily(chances, dist.Exponential(np.array([1.0, 1e-6]) / scale))


#: From a scale; and the survival function at the scale 1.
LAWS = {
    "exponential": (lambda s: dist.Exponential(1 / s), stats.expon().sf),
    "gamma": (lambda s: dist.Gamma(0.7, 1 / s), stats.gamma(0.7).sf),
    "uniform": (lambda s: dist.Uniform(0.2 * s, 2.0 * s), stats.uniform(0.2, 1.8).sf),
    "lognormal": (lambda s: dist.LogNormal(jnp.log(s), 0.6), stats.lognorm(0.6).sf),
    "Pareto": (lambda s: dist.Pareto(0.4 * s, 3.0), stats.pareto(3.0, scale=0.4).sf),
    "tabulated": (lambda s: stats.rayleigh(scale=0.8 * s), stats.rayleigh(scale=0.8).sf),
    "catastrophes": (catastrophes, lambda x: (1 - 1e-7) * np.exp(-x) + 1e-7 * np.exp(-1e-6 * x)),
}
#: What an event adds, from a, its time and its mark; and that term's survival function at y.
ROLES = {
    "scale": (lambda a, t, x: a * x, lambda sf, a, y: sf(y / a)),
    "deductible": (lambda a, t, x: jnp.where(x > a, x - a, 0.0), lambda sf, a, y: sf(y + a)),
    "limit": (lambda a, t, x: jnp.minimum(x, 3 * a), lambda sf, a, y: sf(y) * (y < 3 * a)),
    "franchise": (lambda a, t, x: jnp.where(x > a, x, 0.0), lambda sf, a, y: sf(np.maximum(y, a))),
    "window": (lambda a, t, x: x * (t < a * HORIZON), lambda sf, a, y: sf(y)),
    "decay": (
        lambda a, t, x: jnp.exp(-a * t),
        lambda sf, a, y: np.clip(-np.log(y) / (a * HORIZON), 0.0, 1.0),
    ),
    "rate": (lambda a, t, x: x, lambda sf, a, y: sf(y)),
    "law": (lambda a, t, x: x, lambda sf, a, y: sf(y / a)),
}
#: The parameter's value, the change of a for a change of 1 in it, and the unit of F.
UNITS = {
    "plain": (A, 1.0, 1.0),
    "tiny": (A * 1e-9, 1e9, 1e-12),
    "huge": (A * 1e9, 1e-9, 1e7),
    "from zero": (0.0, 1.0, 1.0),
    "far from zero": (1e4, 1.0, 1.0),
}
RARITIES = {"common": 0.3, "thin": 0.01, "rare": 1e-6}
#: "fine" is the mean plus a step whose chance is the rarity, and whose height is its inverse.
#: "ratio" is the mean of F given that it exceeds the threshold.
TARGETS = ("mean", "fine", "threshold", "quantile", "shortfall", "ratio")
METHODS = {
    "Auto": mx.Auto(),
    "differences": mx.FiniteDifference(),
    "projection": mx.Projection(),
    "pathwise": mx.Pathwise(),
    "weight": mx.Malliavin(mx.Marks()),
    "score": mx.LikelihoodRatio(),
}
ENTRIES = (
    "quasi-random",
    "sensitivity",
    "expectation",
    "hessian",
    "differentiable",
    "compare",
    "target",
    "pool",
)


class Case(NamedTuple):
    process: str
    law: str
    role: str
    target: str
    rarity: str
    units: str
    method: str
    entry: str

    def __str__(self):
        return ", ".join(self)

    @property
    def is_offered(self):
        """Whether the interface has such a call."""
        # The true value of a decaying term assumes uniform times.
        if self.role == "decay" and self.process != "Poisson":
            return False
        if self.entry == "hessian" and self.target in ("quantile", "shortfall", "ratio"):
            return False
        return self.method == "Auto" or self.entry not in ("expectation", "hessian")

    def model(self):
        (value, slope, unit), term = UNITS[self.units], ROLES[self.role][0]

        def a(params):
            return A + slope * (params["x"] - value)

        def process(params):
            rate = 2.0 * (a(params) / A if self.role == "rate" else 1.0)
            marks = LAWS[self.law][0](a(params) if self.role == "law" else 1.0)
            return PROCESSES[self.process][0](rate, marks)

        def functional(params, events):
            return unit * events.sum(term(a(params), events.times, events.marks))

        return mx.Model(process, functional), {"x": value}

    def payoff(self):
        chance, unit = RARITIES[self.rarity], UNITS[self.units][2]
        level = unit * self._level()
        return {
            "mean": lambda f: f,
            "fine": lambda f: f + unit / chance * (f > level),
            "threshold": mx.exceeds(level),
            "quantile": mx.Quantile(1 - chance),
            "shortfall": mx.Shortfall(1 - chance),
            "ratio": mx.Ratio(lambda f: f * (f > level), mx.exceeds(level)),
            "statistic": mx.Statistic(
                lambda x: x["mean"] + x["quantile"] * x["tail"] / chance,
                {
                    "mean": lambda f: f,
                    "quantile": mx.Quantile(1 - chance),
                    "tail": mx.exceeds(level),
                },
            ),
        }[self.target]

    def truth(self, order):
        """The target's derivative of this order in the parameter, and a bound on its error."""
        _, slope, unit = UNITS[self.units]
        rule = [[0, 1, 0], [-0.5, 0, 0.5], [1, -2, 1]][order]
        near, far = (
            np.dot(rule, [self._value(A + k * shift) for k in (-1, 0, 1)]) / shift**order
            for shift in (SHIFT, 2 * SHIFT)
        )
        factor = slope**order * (1.0 if self.target == "threshold" else unit)
        slack = 2 * abs(near - far) + 2e-3 * abs(near) + 1e-4 * order * abs(self._value(A))
        return factor * near, factor * slack

    def _level(self):
        """A threshold with about the chance of the rarity, midway between two atoms of a limit."""
        quantile = self._quantile(A)
        return 3 * A * (quantile // (3 * A) + 0.5) if self.role == "limit" else quantile

    def _quantile(self, a):
        levels, survival, _ = law_of_sum(self.process, self.law, self.role, a)
        return np.interp(-RARITIES[self.rarity], -np.minimum.accumulate(survival), levels)

    def _value(self, a):
        (levels, survival, beyond), chance = law_of_sum(*self[:3], a), RARITIES[self.rarity]
        mean, tail = STEP * survival.sum() + beyond, np.interp(self._level(), levels, survival)
        quantile, level = self._quantile(a), self._level()

        def excess(over):
            return np.clip(levels + STEP / 2 - over, 0.0, STEP) @ survival + beyond

        shortfall, ratio = quantile + excess(quantile) / chance, level + excess(level) / tail
        values = mean, mean + tail / chance, tail, quantile, shortfall, ratio
        statistic = mean + quantile * tail / chance
        return statistic if self.target == "statistic" else values[TARGETS.index(self.target)]


@functools.lru_cache(maxsize=8)
def law_of_sum(process, law, role, a):
    """Levels, P(F > level), and the integral of that beyond the last, where one term dominates."""
    rate, end = 2.0 * (a / A if role == "rate" else 1.0), HORIZON * (a if role == "window" else 1)
    counts = np.fft.fft(PROCESSES[process][1](rate, end)).real / len(ROOTS)
    survival = functools.partial(ROLES[role][1], LAWS[law][1], a)
    levels = STEP * (np.arange(SIZE // 2) + 0.5)
    masses = -np.diff(survival(levels), prepend=1.0)
    within = np.fft.irfft(np.polynomial.polynomial.polyval(np.fft.rfft(masses, SIZE), counts))
    outside = -np.expm1(np.arange(len(counts)) * np.log1p(-survival(levels[-1]))) @ counts
    far = np.geomspace(levels[-1] + STEP / 2, 1e9, 20_000)
    beyond = np.arange(len(counts)) @ counts * np.trapezoid(survival(far), far)
    return levels, np.cumsum(within[::-1])[::-1][1 : SIZE // 2 + 1] + outside, beyond


def covering(methods, wanted):
    """Cases with these methods, which between them have every offered pair that is `wanted`.

    `wanted` takes the positions of two features in `Case`. The choice is greedy, and seeded.
    """
    features = PROCESSES, LAWS, ROLES, TARGETS, RARITIES, UNITS, methods, ENTRIES
    generator = random.Random(0)
    pool = [Case(*(generator.choice(list(x)) for x in features)) for _ in range(6000)]

    def pairs(case):
        both = itertools.combinations(enumerate(case), 2)
        return {pair for pair in both if wanted(pair[0][0], pair[1][0])}

    options = {case: pairs(case) for case in pool if case.is_offered}
    left, chosen = set().union(*options.values()), []
    while left:
        chosen.append(max(options, key=lambda case: len(options[case] & left)))
        left -= options[chosen[-1]]
    return chosen
