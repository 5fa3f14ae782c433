"""An estimator's answer to a problem: what to compute on each path, and how to read it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from malliax import _arguments
from malliax._compiler import Compiled
from malliax._pytree import pytree
from malliax._types import Array
from malliax.calculus.basis import Basis
from malliax.calculus.batch import Batch, make_batch, refuse
from malliax.calculus.path import Path
from malliax.calculus.setup import Setup
from malliax.planning.candidate import Candidate, Sample
from malliax.processes.draw import Draw
from malliax.request.problem import Problem
from malliax.results.moments import Moments
from malliax.sampling.seeds import Stream
from malliax.sampling.source import Source
from malliax.validity.concern import Concern
from malliax.validity.identity import IDENTITY_LIMIT, identity_z
from malliax.validity.review import review_bias, review_finiteness, review_tails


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


@Compiled
def apply_term(setup: Setup, term: Term, batch: Batch) -> Sample:
    def used(x: Array) -> Array:
        return None if x is None else jnp.where(term.used.reshape(-1, *(1,) * (x.ndim - 1)), x, 0)

    def one(path: Path) -> Sample:
        sample = term.candidate.sample(path, term.steps)
        estimate = jnp.where(term.weight == 0, 0.0, term.weight * sample.estimate)
        if (controls := sample.controls) is not None:
            estimate += jnp.einsum(
                "pk,pkh->ph", controls, term.coefficients[:, : controls.shape[1]]
            )
        estimate = jnp.where(jnp.isfinite(setup.pay(path.value)), used(estimate), jnp.nan)
        return sample._replace(
            estimate=estimate,
            checks=used(sample.checks),
            fault=used(sample.fault),
            bias=used(sample.bias),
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


class Method(NamedTuple):
    headline: str
    detail: str


@dataclass(frozen=True)
class Plan:
    """The sum of `terms` is one sample of the derivative.

    Attributes:
        methods: For each parameter, what is done, in words.
        concerns: For some parameters, why the result cannot be trusted.
        floor: The samples' variance without their control variates, if they have any.
        estimator: The call that made it, which its warnings must not advise.
    """

    setup: Setup
    terms: tuple[Term, ...]
    methods: Mapping[str, Method]
    concerns: Mapping[str, Concern] = field(default_factory=dict)
    floor: Array = 0.0
    estimator: str = ""

    def ceiling(self) -> Array:
        wanted = (term.candidate.ceiling(self.setup) for term in self.terms)
        return next((ceiling for ceiling in wanted if ceiling is not None), None)

    def source(self, problem: Problem) -> Source:
        ordered, ceiling = (
            any(t.candidate.needs_order(self.setup) for t in self.terms),
            self.ceiling(),
        )
        return problem.source(Stream.MAIN, ordered, None if ceiling is None else float(ceiling))

    def __call__(self, draws: Draw) -> Columns:
        return self.columns(make_batch(self.setup, draws))

    def columns(self, batch: Batch) -> Columns:
        samples = [apply_term(self.setup, term, batch) for term in self.terms]
        for sample in samples:
            refuse(sample.out_of_bounds)
        xp: Any = jnp if _arguments.is_traced(batch) else np
        size = sum(value.size for value in self.setup.theta.values())
        estimates = [xp.asarray(sample.estimate) for sample in samples]
        biases = [xp.asarray(sample.bias) for sample in samples if sample.bias is not None]
        return Columns(
            sum(estimates[1:], estimates[0])
            if samples
            else xp.zeros((size, 1, 1)) * xp.asarray(batch.payoffs),
            batch.payoffs,
            tuple(sample.checks for sample in samples),
            tuple(sample.fault for sample in samples),
            sum(biases) if biases else None,
        )

    def values(self, summary: Columns) -> Moments:
        """The samples' moments, with the variance that the error bar uses."""
        # Controls can cancel all that a run sees. One more path, of a kind unseen, would count.
        return replace(summary.values, m2=np.maximum(summary.values.m2, self.floor))

    def review(self, summary: Columns, rows: Array, name: str, used: bool) -> Iterator[Concern]:
        """The doubts about the parameter `name`, whose components are `rows`."""
        values = self.values(summary)[rows]
        known = [self.concerns[name]] if name in self.concerns else []
        for term, fault in zip(self.terms, summary.faults, strict=True):
            if not known and fault is not None and fault[rows].mean.any():
                known.append(term.candidate.failed_path)
        yield from known
        yield from review_finiteness(values)
        # Once the method is known to be wrong, its other symptoms only hide the cause.
        if known or not used:
            return
        worst: dict[Concern, float] = {}
        for term, checks in zip(self.terms, summary.checks, strict=True):
            if checks is not None and (z := identity_z(checks[rows]).max()) > IDENTITY_LIMIT:
                failure = term.candidate.failed_check
                worst[failure] = max(worst.get(failure, 0.0), z)
        yield from (failure.about(z=z) for failure, z in worst.items())
        yield from review_tails(values, summary.payoff)
        if summary.bias is not None:
            yield from review_bias(values, summary.bias[rows])
