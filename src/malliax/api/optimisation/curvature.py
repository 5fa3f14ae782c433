"""The second derivatives of the inputs, from secants of their gradients.

Gradients are estimated at pairs of points, θ ± h·d, on common random numbers. The directions d are
the rows of a cosine transform, so every pair informs every entry. Where common random numbers fail
to cancel the noise, as for a rate, that needs P times fewer paths than one component at a time.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import fft, special

from malliax._core.types import Floats
from malliax.api.optimisation.evaluation import Care, Evaluator, OutOfPaths, Point
from malliax.results.joint import JointEstimate, random_signs

#: Two secants agree within this share plus so many standard errors, or as many as are equally rare
#: for the worst of several components.
_AGREEMENT = 0.1, 2.5


def _directions(size: int) -> Floats:
    """Return orthogonal directions as rows, whose entries have a root mean square of 1."""
    # Without these signs, the first direction would raise every component at once.
    return np.sqrt(size) * fft.dct(np.eye(size), type=4, norm="ortho") * random_signs(0, size)


class Curvature(NamedTuple):
    """The inputs' Hessians near one point.

    Attributes:
        centre: Where the pairs were taken. A bound may have cut them short on one side.
        steps: The half-width h in each component.
        tables: The mean of the tables at those points, with the rows of the Hessians below it.
        bend: How far the gradients' mean lies from the gradient at the centre, as (P, D). It is 0
            if the inputs are quadratic.
    """

    centre: Floats
    steps: Floats
    tables: JointEstimate
    bend: JointEstimate

    @classmethod
    def measured(
        cls, evaluate: Evaluator, known: Point, centre: Floats, steps: Floats, paths: int
    ) -> Self:
        """Measure around `centre`, which is near the `known` point, with `paths` in each run.

        Raises a `ValueError` if the model refuses a point or is not finite there.
        """
        offsets = steps * _directions(size := len(centre))
        if 2 * len(offsets) * paths > evaluate.left:
            raise OutOfPaths
        ends = np.clip([centre + offsets, centre - offsets], *evaluate.formulation.bounds)
        tables = []
        for pair in ends.swapaxes(0, 1):
            seed = evaluate.fresh_seed()
            points = [evaluate(theta, paths, Care.REUSED, seed) for theta in pair]
            if not all(x.is_finite for x in points):
                raise ValueError("The estimates are not finite beside it.")
            tables += [x.table for x in points]
        rows = min(len(x.noise) for x in (known.table, *tables))
        solver, middle = np.linalg.pinv(ends[0] - ends[1]), ends.mean(axis=(0, 1))

        def fitted(own: Floats, each: Floats) -> tuple[Floats, Floats]:
            """Fit the tables of the known point and of the pairs, behind any leading axes."""
            changes = each[0::2, ..., 1:, :] - each[1::2, ..., 1:, :]
            hessians = np.einsum("in,n...jd->...ijd", solver, changes)
            hessians = (hessians + hessians.swapaxes(-2, -3)) / 2
            mean = each.mean(axis=0)
            moved = np.einsum("i,...ijd->...jd", middle - known.theta, hessians)
            flat = hessians.reshape(*mean.shape[:-2], size**2, -1)
            return np.concatenate([mean, flat], axis=-2), mean[..., 1:, :] - own[..., 1:, :] - moved

        own, *tables = (x.pooled(rows) for x in (known.table, *tables))
        values, noises = (fitted(own[k], np.array([x[k] for x in tables])) for k in range(2))
        return cls(centre, steps, *map(JointEstimate, values, noises))

    def distance(self, theta: Floats) -> float:
        """Return how many half-widths `theta` lies from the centre, as a root mean square."""
        return float(np.sqrt(np.mean(((theta - self.centre) / self.steps) ** 2)))

    def distance_uphill(self, theta: Floats, hessian: Floats) -> float:
        """Return the `distance` in the norm of a `hessian`, in which a valley is short."""
        offset, diagonal = theta - self.centre, self.steps**2 @ np.abs(np.diag(hessian))
        return float(np.sqrt(np.abs(offset @ hessian @ offset) / (diagonal + 1e-300)))

    def weighted(self, weights: Floats) -> JointEstimate:
        """Return the Hessian of the sum of the inputs with these `weights`."""
        size = len(self.centre)
        return self.tables.mapped(lambda x: (x[:, 1 + size :] @ weights).reshape(-1, size, size))

    def share_of(self, hessian: Floats, weights: Floats) -> float:
        """Return the size of the `weighted` Hessian over that of a `hessian` that includes it."""
        own, whole = map(self._size, (self.weighted(weights).value, hessian))
        return own / whole

    def relative_bend(self, weights: Floats, hessian: Floats) -> tuple[float, float]:
        """Return by what share the curvature of a sum of the inputs changes over a half-width.

        The second result is the share that is beyond doubt. `hessian` is that of the whole function
        in which the inputs have these `weights`.
        """
        bend, noise = (float(np.linalg.norm(self.steps * (x @ weights))) for x in self.bend)
        change = max(map(self._size, (self.weighted(weights).value, hessian)))
        likely, certain = max(bend**2 - noise**2, 0) ** 0.5, max(bend - 2 * noise, 0)
        return min(likely / change, 1.0), min(certain / change, 1.0)

    def _size(self, hessian: Floats) -> float:
        return float(np.linalg.norm(np.outer(self.steps, self.steps) * hessian)) + 1e-300

    def holds_across(
        self, evaluate: Evaluator, centre: Floats, offset: Floats, weights: Floats, paths: int
    ) -> bool:
        """Whether two short secants, from `centre` to `centre` ± `offset`, fit these Hessians.

        Wide secants average the curvature. They take a staircase for a straight line, as with a
        whole-numbered demand, and they bridge the gap between two modes of a density. One short
        secant would still average the two sides of such a gap's edge.
        """
        offset, seed = offset * np.sign(_directions(len(centre))[0]), evaluate.fresh_seed()
        points = np.clip([centre - offset, centre, centre + offset], *evaluate.formulation.bounds)
        try:
            tables = [evaluate(x, paths, Care.REUSED, seed).table for x in points]
        except ValueError:
            return False
        slopes = JointEstimate.concatenated(
            [table.mapped(lambda x: (x[:, 1:] @ weights)[:, None]) for table in tables], axis=-2
        )
        seen = slopes.mapped(lambda x: np.diff(x, axis=1))
        hessian, spans = self.weighted(weights), np.diff(points, axis=0)
        expected = hessian.mapped(lambda x: spans @ x)
        share, errors = _AGREEMENT
        allowed = share * np.abs(spans) @ np.abs(hessian.value) + 1e-9 * np.abs(slopes.value[1])
        errors = -special.ndtri(special.ndtr(-errors) / spans.size)
        allowed += errors * np.hypot(seen.stderr, expected.stderr)
        return bool(np.all(np.abs(seen.value - expected.value) <= allowed))
