"""An estimator's answer to a problem: what to compute on each path, and how to read it."""

import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from malliax import _arguments
from malliax._pytree import pytree
from malliax._tracing.compiler import Compiled
from malliax._types import Array
from malliax.binding import SHIFT
from malliax.methods.importance.proposal import Tilt
from malliax.paths.basis import Basis
from malliax.paths.batch import Batch, BatchSampler, payoffs_of
from malliax.paths.path import Path
from malliax.paths.setup import Setup
from malliax.planning.candidate import Candidate, Sample
from malliax.request.problem import Problem
from malliax.results.moments import Moments
from malliax.sampling.seeds import Stream
from malliax.sampling.source import Source
from malliax.validity.concern import Concern


@pytree
class Term:
    """A candidate's part in the estimate: `weight` × its sample + `coefficients` · its controls.

    The pilot runs the same program as the main run, with other numbers.
    """

    candidate: Candidate
    steps: Basis
    #: The components of θ that it serves.
    used: Array  # (P,)
    weight: Array  # (P, H)
    coefficients: Array  # (P, K, H), for at least as many controls as it has


def sample_of(term: Term, path: Path) -> Sample:
    """With the term's weight and controls, and 0 for the components that it does not serve."""

    def used(x: Array) -> Array:
        return None if x is None else jnp.where(term.used.reshape(-1, *(1,) * (x.ndim - 1)), x, 0)

    sample = term.candidate.sample(path, term.steps)
    estimate = jnp.where(term.weight == 0, 0.0, term.weight * sample.estimate)
    if (controls := sample.controls) is not None:
        coefficients, controls = term.coefficients[:, : controls.shape[1]], jnp.nan_to_num(controls)
        if len(controls) == 1:
            estimate += jnp.einsum("k,pkh->ph", controls[0], coefficients)
        else:
            estimate += jnp.einsum("pk,pkh->ph", controls, coefficients)
    checks, fault, bias = map(used, (sample.checks, sample.fault, sample.bias))
    return sample._replace(estimate=used(estimate), checks=checks, fault=fault, bias=bias)


@Compiled
def apply_term(setup: Setup, term: Term, batch: Batch) -> Sample:
    def one(path: Path) -> Sample:
        sample = sample_of(term, path)
        payoff, weighted = setup.pay(path.value), path.draw.weighted
        return sample._replace(
            estimate=jnp.where(jnp.isfinite(payoff), weighted(sample.estimate), jnp.nan),
            payoff=payoff
            if setup.payoff_baseline is None
            else setup.payoff_baseline + weighted(payoff),
            controls=weighted(sample.controls),
            checks=weighted(sample.checks),
            bias=weighted(sample.bias),
        )

    return batch.map(setup, one)


class Columns(NamedTuple):
    """What a run keeps: arrays with paths on the last axis, and in the end their `Moments`."""

    values: Any  # (P, H)
    payoff: Any  # (H,)
    #: One for each term, or None where its candidate has none.
    checks: tuple[Any, ...]
    faults: tuple[Any, ...]
    bias: Any = None
    #: The weights of paths from a tilt.
    ratio: Any = None
    #: The values times those for `SHIFT`, which give the error of their ratio.
    products: Any = None


def _columns(terms: tuple[Term, ...], setup: Setup, batch: Batch) -> tuple[Columns, Array]:
    """Also whether each path left the model's range."""
    samples = [apply_term(setup, term, batch) for term in terms]
    xp: Any = jnp if _arguments.is_traced(batch) else np

    def total(parts: Iterable[Array], otherwise: Array = None) -> Array:
        given = [xp.asarray(x) for x in parts if x is not None]
        return sum(given[1:], given[0]) if given else otherwise

    payoff = samples[0].payoff if samples else payoffs_of(setup, batch)
    size = sum(x.size for x in setup.theta.values())
    columns = Columns(
        total(x.estimate for x in samples)
        if samples
        else xp.zeros((size, 1, 1)) * xp.asarray(payoff),
        payoff,
        tuple(sample.checks for sample in samples),
        tuple(sample.fault for sample in samples),
        total(sample.bias for sample in samples),
        batch.ratio,
    )
    if setup.wrt[-1:] == (SHIFT,):
        columns = columns._replace(products=columns.values * columns.values[-1])
    return columns, total([batch.fault, *(sample.out_of_bounds for sample in samples)])


class Method(NamedTuple):
    headline: str
    detail: str
    unbiased: bool = True

    def under(self, tilt: Tilt | None) -> "Method":
        if tilt is None:
            return self
        headline, detail = (x and f"{x}, with importance sampling" for x in self[:2])
        return Method(headline, detail, self.unbiased)


@dataclass(frozen=True)
class Plan:
    """The sum of `terms` is one sample of the derivative.

    Attributes:
        methods: For each parameter, what is done, in words.
        concerns: For some parameters, why the result cannot be trusted.
        floor: The least sum of squares that the error bar may rest on. Controls can cancel all
            that a run sees, and one more path, of a kind unseen, would still count.
        zeros: The entries that the traced program shows to be 0, so that no rare path is missed.
        estimator: The call that made it, which its warnings must not advise.
        retry: Makes another plan, given the candidates that failed each parameter in the run.
        tilt: The law that its paths are drawn from, if not the model's own.
    """

    setup: Setup
    terms: tuple[Term, ...]
    methods: Mapping[str, Method]
    concerns: Mapping[str, Concern] = field(default_factory=dict)
    floor: Array = 0.0
    zeros: Array = False
    estimator: str = ""
    retry: "Callable[[Mapping[str, tuple[str, ...]]], Plan | None] | None" = None
    tilt: Tilt | None = None

    def ceiling(self) -> Array:
        wanted = [x for term in self.terms if (x := term.candidate.ceiling(self.setup)) is not None]
        return functools.reduce(jnp.maximum, wanted) if wanted else None

    def source(self, problem: Problem) -> Source:
        ordered = any(term.candidate.needs_order(self.setup) for term in self.terms)
        return replace(problem, tilt=self.tilt).source(Stream.MAIN, ordered, self.ceiling())

    @property
    def sampler(self) -> BatchSampler:
        return BatchSampler.of(self.setup, _columns, self.terms)

    def values(self, summary: Columns) -> Moments:
        """The samples' moments, with the variance that the error bar uses."""
        return replace(summary.values, m2=np.maximum(summary.values.m2, self.floor))
