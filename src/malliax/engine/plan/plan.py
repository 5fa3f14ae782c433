"""A plan: the terms whose sum is one sample of the derivative, and the moments that a run keeps.

A term is w·Y + β·Z, for a candidate's sample Y and its control variates Z. The weights w of one
share add up to 1 and each Z has mean 0, so the sum is unbiased if the candidates are. `assemble`
builds a `Plan` from chosen terms, with the description that `Estimate.method` shows.
"""

import functools
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Generic, NamedTuple, Protocol, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.arrays import array_module
from malliax._core.compiling.compiler import Compiled
from malliax._core.pytree import pytree
from malliax._core.types import Array, Bools, Floats, Numeric
from malliax.engine.facts.structure import affecting, rows_affecting
from malliax.engine.plan.candidate import CHECKS, MOST_CONTROLS, Candidate, Sample, Share
from malliax.engine.plan.survey import Survey
from malliax.engine.request.problem import Problem
from malliax.engine.run.batch import Batch, BatchStatistics, payoffs_of, unbiased_payoffs
from malliax.engine.run.job import Job
from malliax.engine.run.seeds import Stream
from malliax.engine.run.source import Source
from malliax.paths.basis import Basis, fit_basis
from malliax.paths.binding import SHIFT
from malliax.paths.path import Path
from malliax.paths.setup import Setup
from malliax.results.concern import Concern
from malliax.results.moments import Moments

Column = TypeVar("Column")
#: For some parameters, the names of the candidates that have failed them in a run.
Failures: TypeAlias = Mapping[str, tuple[str, ...]]


@pytree
class Term:
    """A candidate's part in the estimate: `weight` × its sample + `coefficients` · its controls.

    The pilot runs the same program as the main run, with other numbers.
    """

    candidate: Candidate
    basis: Basis
    #: The components of θ that it serves.
    used: Bools  # (P,)
    weight: Floats  # (P, H)
    coefficients: Floats  # (P, K, H), for at least as many controls as it has


def sample_of(term: Term, path: Path) -> Sample:
    """Return the term's sample on one path, or 0 for a component of θ that it does not serve."""

    def used(x: Array) -> Array:
        return jnp.where(term.used.reshape(-1, *(1,) * (x.ndim - 1)), x, 0)

    sample = term.candidate.sample(path, term.basis)
    estimate = jnp.where(term.weight == 0, 0.0, term.weight * sample.estimate)
    if (controls := sample.controls) is not None:
        coefficients, controls = term.coefficients[:, : controls.shape[1]], jnp.nan_to_num(controls)
        if len(controls) == 1:
            estimate += jnp.einsum("k,pkh->ph", controls[0], coefficients)
        else:
            estimate += jnp.einsum("pk,pkh->ph", controls, coefficients)
    checks, fault, bias = jax.tree.map(used, (sample.checks, sample.fault, sample.bias))
    return sample._replace(estimate=used(estimate), checks=checks, fault=fault, bias=bias)


@Compiled
def apply_term(setup: Setup, term: Term, batch: Batch) -> tuple[Sample, Array]:
    """Return the term's weighted samples on a batch, and those of E[h(F)], with paths last."""

    def one(path: Path) -> tuple[Sample, Array]:
        sample = sample_of(term, path)
        paid = setup.pay(path.value)
        return sample._replace(
            estimate=jnp.where(jnp.isfinite(paid), sample.estimate, jnp.nan)
        ), paid

    sample, paid = batch.map(setup, one)
    linear = {name: getattr(sample, name) for name in ("estimate", "controls", "checks", "bias")}
    return sample._replace(**batch.weighted(linear)), unbiased_payoffs(setup, paid, batch.weights)


class Columns(NamedTuple, Generic[Column]):
    """What a run keeps: arrays with paths on the last axis, and in the end their `Moments`."""

    values: Column  # (P, H)
    payoff: Column  # (H,)
    #: One for each term, or None where its candidate has none.
    checks: tuple[Column | None, ...]
    faults: tuple[Column | None, ...]
    bias: Column | None
    #: The paths' weights, if they have any.
    weights: Column | None
    #: The values times those for `SHIFT`, which give the error of their ratio.
    products: Column | None


def _columns(
    terms: tuple[Term, ...], setup: Setup, batch: Batch
) -> tuple[Columns[Array], Array | None]:
    """Return a batch's columns, and for each path a code for whether it left the model's range."""
    xp, results = array_module(batch), [apply_term(setup, term, batch) for term in terms]
    samples, payoff = [x for x, _ in results], results[0][1] if terms else payoffs_of(setup, batch)

    def total(parts: Iterable[Array | None]) -> Array | None:
        given = [xp.asarray(x) for x in parts if x is not None]
        return sum(given[1:], given[0]) if given else None

    if (values := total(sample.estimate for sample in samples)) is None:
        values = xp.zeros((sum(x.size for x in setup.theta.values()), 1, 1)) * xp.asarray(payoff)
    columns = Columns(
        values,
        payoff,
        tuple(sample.checks for sample in samples),
        tuple(sample.fault for sample in samples),
        total(sample.bias for sample in samples),
        batch.weights,
        values * values[-1] if setup.wrt[-1:] == (SHIFT,) else None,
    )
    codes = [x.out_of_bounds for x in (batch, *samples) if x.out_of_bounds is not None]
    return columns, functools.reduce(xp.maximum, codes) if codes else None


class Method(NamedTuple):
    """How an estimate was made, in words."""

    headline: str
    detail: str
    unbiased: bool = True
    #: The numbers of the perturbation, if it has any.
    args: Mapping[str, Array | float] | None = None

    def for_problem(self, problem: Problem) -> "Method":
        """Return the description with the problem's sampler named, unless it is plain."""
        headline, detail = map(problem.describe, (self.headline, self.detail))
        return self._replace(headline=headline, detail=detail)


class Fallback(Protocol):
    """A record of how a plan was made, from which another can be."""

    def plan(
        self, failed: "Plan", blamed: Failures, summary: Columns[Moments] | None
    ) -> "Plan | None":
        """Return a plan without the `blamed` candidates, in the light of any run's `summary`."""


@dataclass(frozen=True)
class Plan:
    """The sum of `terms` is one sample of the derivative that `problem` asks for.

    A plan is data. With another `problem`, it runs at other parameters or on another seed.

    Attributes:
        methods: For each parameter, what is done, in words.
        concerns: For some parameters, why the result cannot be trusted.
        floor: The least sum of squares that the error bar may rest on. Controls can cancel all
            that a run sees, and one more path, of a kind unseen, would still count.
        zeros: The entries that the traced program shows to be 0, so that no rare path is missed.
        estimator: The call that made it, which its warnings must not advise.
        fallback: What makes another plan if a candidate fails, or None if no other is allowed.
    """

    problem: Problem
    terms: tuple[Term, ...]
    methods: Mapping[str, Method]
    concerns: Mapping[str, Concern] = field(default_factory=dict)
    floor: Floats | float = 0.0
    zeros: Bools | bool = False
    estimator: str = ""
    fallback: Fallback | None = None

    def retry(self, blamed: Failures, summary: Columns[Moments] | None) -> "Plan | None":
        """Return another plan without the `blamed` candidates, or None if none is blamed or the
        plan has no fallback.
        """
        return self.fallback.plan(self, blamed, summary) if blamed and self.fallback else None

    @property
    def setup(self) -> Setup:
        return self.problem.setup

    def ceiling(self) -> Numeric | None:
        """Return the mean count of events to draw, if a term thins the draws to other rates."""
        wanted = [x for term in self.terms if (x := term.candidate.ceiling(self.setup)) is not None]
        return functools.reduce(jnp.maximum, wanted) if wanted else None

    @property
    def has_plain_paths(self) -> bool:
        """Whether the plan can run on independent, unweighted paths, such as `sample` gives."""
        problem = self.problem
        return not (problem.sampler.is_weighted or problem.points) and self.ceiling() is None

    @property
    def source(self) -> Source:
        """The draws of the main run."""
        ordered = any(term.candidate.needs_order(self.setup) for term in self.terms)
        return self.problem.source(Stream.MAIN, ordered, self.ceiling())

    @property
    def statistics(self) -> BatchStatistics:
        """The function that the main run applies to each batch to get the plan's `Columns`."""
        # Another seed may blend other terms, which then compiles nothing if each is a program.
        whole = BatchStatistics.of(self.setup, _columns, self.terms)
        return replace(whole, fuses=len(self.terms) <= 1)

    @property
    def job(self) -> Job:
        return Job(self.statistics, self.source)

    def values(self, summary: Columns[Moments]) -> Moments:
        """Return the samples' moments, with the error bar's floor under the variance."""
        return summary.values.with_floor(self.floor)


_UNUSED = "exactly 0: the model does not use this parameter"
# A longer description would not fit under a printed table, and gets a shorter headline.
_HEADLINE_LENGTH = 40


def needs(problem: Problem, share: Share) -> Bools:
    """Return which components of θ have this share in their derivative."""
    return rows_affecting(problem, *(share.effects or Share.WHOLE.effects))


def plain_term(
    survey: Survey, candidate: Candidate, used: Bools, basis: Basis | None = None
) -> Term:
    """Return a term that is the candidate's own sample, with no control variates."""
    problem = survey.problem
    if basis is None:
        values = survey.values if candidate.checks_on_basis else np.zeros((problem.value_size, 1))
        basis = fit_basis(values.T, CHECKS)
    coefficients = np.zeros((len(used), max(len(basis.start), MOST_CONTROLS), problem.outputs))
    return Term(candidate, basis, used, np.ones((len(used), problem.outputs)), coefficients)


def assemble(
    survey: Survey,
    terms: Sequence[Term],
    concerns: Mapping[str, Concern] | None = None,
    floor: Floats | float = 0.0,
    prefix: str = "",
) -> Plan:
    """Return the plan that sums these terms. `prefix` starts the description of each method."""
    problem = survey.problem
    terms = [term for term in terms if term.used.any()]
    methods = {}
    for name in problem.names:
        own = [term for term in terms if term.used[problem.component_names == name].any()]
        headline, detail = _describe(survey, name, own)
        methods[name] = Method(
            prefix + headline, prefix + detail, all(t.candidate.unbiased for t in own)
        ).for_problem(problem)
    return Plan(problem, tuple(terms), methods, concerns or {}, floor)


def _describe(survey: Survey, name: str, terms: Sequence[Term]) -> tuple[str, str]:
    """Return a headline and a full description of what these terms do for one parameter."""
    if not terms:
        return _UNUSED, _UNUSED
    problem, shares = survey.problem, []
    carried = name in affecting(problem, "laws") and name not in problem.setup.held
    for share in (x for x in Share if x.effects):
        if words := [
            t.candidate.describe(survey, problem.component_names == name)
            for t in terms
            if t.candidate.share == share
        ]:
            suffix = " on reparametrised marks" if carried and share == Share.VALUE else ""
            shares.append(" & ".join(words) + suffix)
    controls = ", with control variates" if any(t.coefficients.any() for t in terms) else ""
    detail = " + ".join(shares) + controls
    counts = Counter(term.candidate.name for term in terms if term.candidate.share.effects)
    headline = " + ".join(name if n == 1 else f"{n} {name}s" for name, n in counts.items())
    return detail if len(detail) <= _HEADLINE_LENGTH else headline, detail
