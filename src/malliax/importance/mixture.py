"""The state of the cross-entropy method: the components that it has fitted so far.

`cross_entropy.search` alternates between `Mixture.sampler`, which puts the fitted components beside
the defensive ones, and `Mixture.refit`, which fits them to the next elite. A refit cuts the horizon
into cells, clusters the elite and fits a table to each cluster. If bursts fit some goal better, the
mixture changes to their even cells of time and keeps those.

A `Mixture` that was never fitted is defensive alone, and serves the stress test, rare sources and
the probes for jumps.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from malliax._core.types import Bools, Floats
from malliax.engine.facts.structure import structure
from malliax.engine.request.problem import Problem
from malliax.importance.bursts import BURST_CELLS, fit_bursts, gain_of_one_pattern, lull_length
from malliax.importance.defensive import Outliers, exponential_tilt, halfway, outlying_events
from malliax.importance.elite import Elite, cluster_elite
from malliax.importance.proposal import Component, Proposal, Uniforms, areas, candidate_factors
from malliax.importance.sampler import ImportanceSampler
from malliax.importance.tables import TIME_CELLS, fit_component, held_out_gain, recut
from malliax.results.review import THRESHOLDS


class MixtureTuning(NamedTuple):
    #: Clusters of the elite, beyond those of its goals: for a scalar mark, and for a vector, whose
    #: classes may each have their own way. Every path is weighed against each of them.
    clusters: tuple[int, int] = (6, 20)
    #: Proposals are padded to one of these numbers of components, so that they share programs.
    sizes: tuple[int, ...] = (10, 32, BURST_CELLS + 8, 2 * BURST_CELLS + 8)
    #: A component may draw this many times the model's events, and this many more. That bounds
    #: the width of a path, and so the time that a hopeless search takes.
    most_growth: tuple[float, float] = (4.0, 200.0)
    #: Times at which the intensity is read, for the region that the tables apply to.
    grid: int = 2048
    #: Standard deviations by which a stalled search first tilts blindly, and their growth.
    blind_tilt: tuple[float, float] = (3.0, 1.3)
    #: Standard deviations of the stress test's tilts, which then reach a chance of about 1e-9.
    stress_tilt: float = 4.5
    #: Bursts are slow to fit, so they are tried this often, and slow to weigh, so they must beat
    #: the tables by this much in log-likelihood.
    burst_trials: int = 3
    burst_margin: float = 0.4


TUNING = MixtureTuning()
#: Components, each with its share.
_Components: TypeAlias = list[tuple[float, Component]]
#: More or fewer events, with larger or smaller draws.
_DIRECTIONS = (1, 1), (1, -1), (-1, 1), (-1, -1)
# F often feels only one end of the horizon, and more often the later one.
_STRESS_EDGES = np.concatenate(
    [
        [0.0],
        4.0 ** np.arange(-5, 0),
        [0.5],
        1 - 2.0 ** -np.array([2, 3, 4, 5, 6, 8, 10, 12, 14]),
        [1.0],
    ]
)
_BURST_EDGES = np.linspace(0.0, 1.0, BURST_CELLS + 1)


def _in_burst_cells(elite: Elite) -> Elite:
    """The elite with its events placed in the even cells of time that bursts use."""
    cells = np.minimum(elite.fractions * BURST_CELLS, BURST_CELLS - 1)
    return elite._replace(times=cells.astype(int))


def _goals(elite: Elite) -> list[Bools]:
    """A mask of the paths of each goal that has enough of them to judge a fit by."""
    labels, sizes = np.unique(elite.labels, return_counts=True)
    return [elite.labels == x for x in labels[sizes >= THRESHOLDS.enough_hits]]


class Mixture:
    """Makes the samplers of a search, and refits their components to each iteration's elite.

    Attributes:
        uniforms: The numbers that its samplers supply, from `Uniforms.of` with `by_value`.
    """

    def __init__(self, problem: Problem, by_value: bool = True) -> None:
        self.uniforms = Uniforms.of(problem.setup, by_value)
        self._mean = problem.facts.candidates
        grid = (np.arange(TUNING.grid) + 0.5) / TUNING.grid
        ceiling = problem.setup.process.thinning_ceiling(grid)
        effects = structure(problem).parameters if ceiling is not None and problem.names else {}
        # Moving a jump of the intensity keeps candidates that lie far above it at these parameters.
        if any(x.arrivals.sites for x in effects.values()):
            ceiling = np.ones_like(grid)
        self._region = None if ceiling is None else np.clip(ceiling, 1e-9, 1.0)
        self._edges = np.linspace(0.0, 1.0, TIME_CELLS + 1)
        self._fitted: _Components = []
        self._elite: Elite | None = None
        self._burst_trials = 0

    def sampler(
        self, own_share: float, outlier_share: float, rarest: float = 0.0, stalls: int = 0
    ) -> ImportanceSampler:
        """The sampler that mixes the fitted components with the model's own law and with outliers.

        The fitted components get what the two shares leave, and the outliers go down to the chance
        `rarest`. If the search has had `stalls` iterations without progress, exponential tilts in
        all four directions are added, whose strength grows with that number.
        """
        own, counts = self._own_law(self._edges)
        fitted = self._fitted
        outliers = Outliers.of(own, counts, rarest, fitted)
        defensive = [outliers.beside(own), *(outliers.beside(halfway(x)) for _, x in fitted[:1])]
        if stalls:
            strength = TUNING.blind_tilt[0] * TUNING.blind_tilt[1] ** stalls
            blind = (exponential_tilt(own, counts, strength, x, own.rates) for x in _DIRECTIONS)
            fitted = fitted + [(0.25, x) for x in blind]
        fitted = fitted or [(1.0, own)]
        scale = (1 - own_share - outlier_share) / sum(share for share, _ in fitted)
        return self._mixed(
            [
                (own_share, own),
                *((outlier_share / len(defensive), x) for x in defensive),
            ],
            [(scale * share, x) for share, x in fitted],
        )

    def stress_sampler(self) -> ImportanceSampler:
        """The sampler of a stress test, whose paths are unusual in every simple way.

        It has outliers of every depth, and exponential tilts. The call discards any fitted
        components and resets the cells of time, so that a search can go on from these paths.
        """
        self._edges = _STRESS_EDGES
        self._fitted = []
        own, counts = self._own_law(self._edges)
        # Each tilt is of the whole horizon, or of its last 1/16 or 1/256.
        aims = [(0.0, x) for x in _DIRECTIONS] + [(15 / 16, (1, 1)), (255 / 256, (1, 1))]
        tilts = [
            exponential_tilt(
                own, counts, TUNING.stress_tilt, x, np.where(self._edges[:-1] < start, 0.0, 1.0)
            )
            for start, x in aims
        ]
        outliers = Outliers.of(own, counts, 0.0, []).beside(own)
        return self._mixed([(0.25, own), (0.45, outliers)], [(0.3 / len(tilts), x) for x in tilts])

    def refit(self, elite: Elite, pooling: bool, is_uneven: bool) -> None:
        """Fit the components to an elite of paths from the last sampler.

        `pooling` keeps the last elite and its cells of time too, which is right once the levels
        have stopped rising. If the elite's weights were uneven, or its paths have a lull, bursts
        are tried as well as tables.
        """
        in_bursts = len(self._edges) > TIME_CELLS + 1
        if pooling and self._elite is not None:
            elite = self._elite.pooled(elite)
        elif not in_bursts:
            elite, self._edges = recut(
                elite, self.uniforms.marks, self._edges, self._mean, self._region
            )
        self._elite = elite
        if in_bursts:
            self._fit_with_bursts(elite, self._prefer_bursts(elite))
            return
        self._fitted = self._tables(elite)
        counts = self._own_law(self._edges)[1]
        excess = np.mean([np.abs(x.rates - 1) for _, x in self._fitted], axis=0) * counts
        # Tables that have found one place in time, or one huge event, need no bursts.
        is_spread = excess.sum() ** 2 > 0.25 * counts.sum() * (excess**2 / counts).sum()
        is_single = sum(share * outlying_events(x, counts) for share, x in self._fitted) > 0.8
        if self._burst_trials >= TUNING.burst_trials:
            return
        even = _in_burst_cells(elite)
        even_counts = self._own_law(_BURST_EDGES)[1]
        if (is_uneven and is_spread and not is_single) or any(
            lull_length(even.part(x), even_counts) for x in _goals(elite)
        ):
            self._burst_trials += 1
            if (bursting := self._prefer_bursts(elite)).any():
                self._elite = even
                self._edges = _BURST_EDGES
                self._fit_with_bursts(even, bursting)

    def _tables(self, elite: Elite) -> _Components:
        """A fitted component for each cluster of the elite, from the largest share down."""
        most = TUNING.clusters[elite.marks.shape[1] > 1] + len(np.unique(elite.labels)) - 1
        labels = cluster_elite(elite, self.uniforms, len(self._edges) - 1, most)
        law = self._own_law(self._edges)
        components = [fit_component(elite.part(labels == k), *law) for k in range(labels.max() + 1)]
        # Half of the shares is spread evenly, so that a minor way is still learnt.
        shares = (np.bincount(labels, elite.weights) + 1 / len(components)) / 2
        return sorted(zip(shares, components, strict=True), key=lambda x: -x[0])

    def _prefer_bursts(self, elite: Elite) -> Bools:
        """Which paths belong to goals that bursts fit better than a table does."""
        own, counts = self._own_law(_BURST_EDGES)
        bursting = np.zeros(len(elite.weights), bool)
        for rows in _goals(elite):
            part = elite.part(rows)
            even = _in_burst_cells(part)
            table = held_out_gain(part, *self._own_law(self._edges))
            rival = max(table, gain_of_one_pattern(even, counts, own)) + TUNING.burst_margin
            bursting[rows] = fit_bursts(even, counts, own).gain > rival
        return bursting

    def _fit_with_bursts(self, elite: Elite, bursting: Bools) -> None:
        """Fit bursts to the `bursting` paths, and tables to the others."""
        own, counts = self._own_law(_BURST_EDGES)
        kinds: list[tuple[float, _Components]] = []
        if not bursting.all():
            kinds.append((elite.weights[~bursting].sum(), self._tables(elite.part(~bursting))))
        if bursting.any():
            bursts = fit_bursts(elite.part(bursting), counts, own)
            kinds.append((elite.weights[bursting].sum(), bursts.components))
        self._fitted = [
            (weight * share / sum(x for x, _ in shared), component)
            for weight, shared in kinds
            for share, component in shared
        ]

    def _own_law(self, edges: Floats) -> tuple[Component, Floats]:
        """The model's law on these cells of time, and its mean number of events in each."""
        counts = np.maximum(self._mean * areas(edges, self._region), 1e-300)
        return Component.own_law(len(counts), self.uniforms), counts

    def _mixed(self, defensive: _Components, fitted: _Components) -> ImportanceSampler:
        """The sampler of these components, padded with empty ones so as to share programs."""
        components = defensive + fitted
        size = next(x for x in (*TUNING.sizes, len(components)) if x >= len(components))
        padding = [(0.0, components[0][1])] * (size - len(components))
        shares, each = zip(*components, *padding, strict=True)
        limited = [x._replace(rates=self._limited(x.rates)) for x in each]
        is_fitted = np.arange(size) >= len(defensive)
        proposal = Proposal.of(np.array(shares), is_fitted, self._edges, limited, self._region)
        return ImportanceSampler(proposal, self.uniforms.sizes)

    def _limited(self, rates: Floats) -> Floats:
        """The factors on the rate, with any rise scaled down to what `most_growth` allows."""
        growth = float(candidate_factors(rates, self._edges, self._region) @ np.diff(self._edges))
        allowed = TUNING.most_growth[0] - 1 + TUNING.most_growth[1] / max(self._mean, 1e-300)
        return np.minimum(rates, 1 + np.abs(rates - 1) * min(allowed / max(growth - 1, 1e-9), 1.0))
