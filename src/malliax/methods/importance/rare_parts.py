"""A stress test for a rare part of the payoff beside a common one, which a run would not meet.

A run of n paths says nothing of a set whose chance is below 1/n, such as a catastrophe beside
ordinary losses or a fine on a rare breach. So a few weighted paths are drawn on purpose from the
far tails and rare values of every law. For the payoff, and for its slope in each parameter, they
give the deviation d from the median that the run will still see often, and so the unseen part

    U = E[(|Y − median| − 3d)⁺].

A part matters if U is not small beside the run's standard error. A branch of the traced program
that these paths seldom take is judged too: its chance is extrapolated from its margins, and its
effect is measured by forcing it. What matters becomes a goal of the cross-entropy search.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from malliax._types import Floats, Ints
from malliax.methods.importance.cross_entropy import Goal
from malliax.methods.importance.mixture import Mixture
from malliax.methods.importance.observations import Observations, Observer
from malliax.paths.batch import first_batch
from malliax.sampling.loop import TUNING as LOOP
from malliax.sampling.seeds import Stream
from malliax.sampling.source import Source
from malliax.validity.branches import forced_payoffs


class StressTuning(NamedTuple):
    #: Event slots in a batch, and its least and most paths. A weighted path costs about four plain
    #: ones, so this is a few percent of the smallest call.
    slots: int = 50_000
    batch: tuple[int, int] = (128, 1024)
    #: A longer run resolves a smaller part, and adds a path for each so many of its own, up to a
    #: number at which every cell is met often.
    run_paths_per_path: int = 128
    most_paths: int = 16384
    #: Outputs of the payoff that are judged. Neighbours in a large array are alike.
    most_outputs: int = 128
    #: A run sees a deviation well if it meets it this often, and the level is at most this chance.
    hits: float = 30.0
    commonest: float = 0.05
    #: Only what lies this many times beyond it counts, which leaves nothing of a light tail.
    beyond: float = 3.0
    #: The unseen part, in standard errors, that calls for a search. The test's own estimate is
    #: rough, so this is well below what would spoil an error bar.
    suspect: float = 0.15
    #: A relative error bar below this is rounding error: of the payoff, and of a slope.
    rounding: tuple[float, float] = (1e-12, 1e-6)
    #: The chances between which a margin's tail is taken to be exponential.
    anchors: tuple[float, float] = (0.2, 0.02)
    #: A derivative may feel a branch this much more than the mean does, as the hazard of a far
    #: threshold is high.
    hazard: float = 30.0
    #: Goals of each kind, from the part that matters most.
    most_goals: int = 6


TUNING = StressTuning()


def _rows(seen: Observations, outputs: Ints) -> Floats:
    """These outputs of the payoff, and then their slopes for each nudge."""
    return np.vstack([x[outputs] for x in (seen.payoffs, *seen.slopes)])


def _quantiles(rows: Floats, weights: Floats, levels: Floats | float) -> Floats:
    return np.quantile(rows, levels, axis=1, weights=weights, method="inverted_cdf")


class Bulk(NamedTuple):
    """What a run would see of each row, if it stopped after each of L numbers of paths."""

    outputs: Ints
    centre: Floats  # (rows,)
    #: The deviation from the centre beyond which a path is unseen.
    reach: Floats  # (L, rows)
    stderr: Floats  # (L, rows)

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, seen: Observations, outputs: Ints) -> Self:
        problem, rows, weights = seen.observer.problem, _rows(seen, outputs), seen.weights
        first = min(LOOP.first_look, problem.paths) if problem.may_stop_early else problem.paths
        paths = np.geomspace(first, problem.paths, 1 + int(np.log(problem.paths / first)))
        rows = np.nan_to_num(rows, posinf=0.0, neginf=0.0)
        centre = _quantiles(rows, weights, 0.5)
        deviations = np.abs(rows - centre[:, None])
        levels = 1 - np.minimum(TUNING.hits / paths, TUNING.commonest)
        reach = TUNING.beyond * _quantiles(deviations, weights, levels)
        seen_part = np.where(deviations <= reach[..., None], deviations, 0.0)
        stderr = np.sqrt(seen_part**2 @ weights / weights.sum() / paths[:, None])
        size = np.resize((np.abs(centre) + reach[0])[: len(outputs)], len(rows))
        rounding = np.where(np.arange(len(rows)) < len(outputs), *TUNING.rounding) * size
        return cls(outputs, centre, reach, np.maximum(stderr, rounding + 1e-300))

    @np.errstate(all="ignore")
    def excess(self, rows: Floats) -> Floats:
        """How far each path lies beyond the reach, in standard errors, with shape (L, rows, N)."""
        own = slice(len(rows))
        beyond = np.abs(rows - self.centre[own, None]) - self.reach[:, own, None]
        sizes = np.minimum(np.maximum(beyond, 0.0) / self.stderr[:, own, None], 1e200)
        return np.where(np.isfinite(rows), sizes, 0.0)

    def unseen(self, seen: Observations) -> Floats:
        """The unseen part of each row in standard errors, as these paths estimate it."""
        each = self.excess(_rows(seen, self.outputs)) @ seen.weights / len(seen.weights)
        return each.max(axis=0)


class RareParts(NamedTuple):
    """What the stress test found."""

    seen: Observations
    bulk: Bulk
    #: For the parts that its paths met, and for the branches that they hardly did.
    met: list[Goal]
    branches: list[Goal]
    #: The largest part of either kind, in standard errors.
    size: float

    def matter_on(self, seen: Observations) -> bool:
        """Whether these paths, from a search, confirm that a part is not negligible."""
        return bool(self.bulk.unseen(seen).max() > TUNING.suspect / TUNING.hazard)


def stress_test(observer: Observer, outputs: Ints) -> RareParts:
    """Look for rare parts of these `outputs` of the payoff."""
    problem = observer.problem
    chosen = np.linspace(0, len(outputs) - 1, TUNING.most_outputs).round().astype(int)
    source = replace(
        problem.source(Stream.SAMPLER),
        sampler=Mixture(problem).stress_sampler(),
        largest_batch=int(
            np.clip(1 << (TUNING.slots // problem.width).bit_length() >> 1, *TUNING.batch)
        ),
    )
    paths = np.clip(
        problem.paths // TUNING.run_paths_per_path, source.largest_batch, TUNING.most_paths
    )
    seen = observer.observe(source, problem.affordable(int(paths)))
    bulk = Bulk.of(seen, outputs[np.unique(chosen)])
    rows = _most_suspect(sizes := bulk.unseen(seen))

    def worth(seen: Observations) -> Floats:
        return bulk.excess(_rows(seen, bulk.outputs))[0, rows]

    met = [Goal(worth, None, np.zeros(len(rows)))] if len(rows) else []
    branches, size = _branch_goals(seen, bulk, source)
    return RareParts(seen, bulk, met, branches, float(max(size, sizes.max())))


def _most_suspect(sizes: Floats) -> Ints:
    order = np.argsort(-sizes)[: TUNING.most_goals]
    return order[sizes[order] > TUNING.suspect]


@np.errstate(all="ignore")
def _branch_goals(seen: Observations, bulk: Bulk, source: Source) -> tuple[list[Goal], float]:
    """For the branches that may matter, and the largest part of the mean that one has."""
    if seen.margins is None:
        return [], 0.0
    margins, weights = np.nan_to_num(seen.margins, nan=-np.inf, neginf=-np.inf), seen.weights
    taken = (margins > 0) @ weights / weights.sum()
    near, nearer = _quantiles(margins, weights, 1 - np.array(TUNING.anchors))
    rate = np.log(TUNING.anchors[0] / TUNING.anchors[1]) / (nearer - near)
    extrapolated = np.nan_to_num(TUNING.anchors[1] * np.exp(np.minimum(rate * nearer, 0.0)))
    chances = np.maximum(taken, extrapolated * np.isfinite(near))
    rare = np.flatnonzero((taken < TUNING.anchors[1] / 4) & (chances > 1e-30))
    if not len(rare):
        return [], 0.0

    def effect(payoffs: Floats) -> Floats:
        return bulk.excess(payoffs[bulk.outputs]).max(axis=(0, 1))

    scales = np.where(np.isfinite(rate) & (rate > 0), 1 / rate, 1e-9 + np.abs(nearer))[rare]
    setup, met = seen.observer.problem.setup, effect(seen.payoffs)
    batch = first_batch(setup, source)
    forced = [x[:, np.isfinite(x).all(axis=0)] for x in forced_payoffs(setup, batch, rare, scales)]
    effects = np.array([np.median(effect(x)) if x.size else np.nan for x in forced])
    # Forcing can make a state that no path has, so paths that do take the branch overrule it.
    for k, takers in enumerate(margins[rare] > 0):
        effects[k] = np.fmin(effects[k], np.median(met[takers]) if takers.any() else np.nan)

    def goal(branch: int, size: float) -> Goal:
        def score(seen: Observations) -> Floats:
            assert seen.margins is not None
            return seen.margins[branch]

        def worth(seen: Observations) -> Floats:
            return ((score(seen) > 0) * (1e-9 * size + effect(seen.payoffs)))[None]

        return Goal(worth, score, np.zeros(1), rarest=TUNING.suspect / size)

    sizes = TUNING.hazard * np.nan_to_num(effects)
    parts = sizes * chances[rare]
    return [goal(rare[k], sizes[k]) for k in _most_suspect(parts)], parts.max() / TUNING.hazard
