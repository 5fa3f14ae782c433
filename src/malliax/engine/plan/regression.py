"""Control variates: their coefficients, fitted on pilot paths by cross-validated ridge regression.

For an estimate Y and controls Z of mean 0, β minimises the variance of Y + β·Z with a penalty on
the standardised β. The penalty, or the choice to use no control, is that with the least held-out
variance. The run does not reuse the pilot's paths, so it is unbiased whatever β is.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from malliax._core.types import Floats, Ints


class RegressionTuning(NamedTuple):
    #: With four folds each fit sees three quarters of the paths, at four solves a penalty.
    folds: int = 4
    #: Penalties, from one that only steadies collinear controls to one that halves every β.
    ridges: tuple[float, ...] = (1e-5, 1e-3, 3e-2, 1.0)
    #: The penalty with which trials are compared, where one solve must do.
    comparison_ridge: float = 1e-3
    #: Controls must cut the held-out variance to this share, or they may only have fitted noise.
    worthwhile: float = 0.98
    #: Few clusters measure their variance only roughly. So trials that keep more than this share
    #: of it on quasi-random paths are compared path by path.
    resolved_effect: float = 0.55


TUNING = RegressionTuning()


class Regressors(NamedTuple):
    """One candidate's pilot samples, for one component of θ."""

    #: Candidates with the same share estimate the same number.
    share: Hashable
    estimates: Floats  # (H, paths)
    controls: Floats  # (K, paths)

    def summed(self, size: int) -> "Regressors":
        """Return the regressors with the sum over each run of `size` paths as one sample."""
        runs = self.estimates.shape[-1] // size
        estimates, controls = (
            x[:, : runs * size].reshape(len(x), runs, size).sum(axis=-1)
            for x in (self.estimates, self.controls)
        )
        return Regressors(self.share, estimates, controls)


class Fit(NamedTuple):
    """A candidate's coefficients. The weights of one share add up to 1."""

    weight: Floats  # (H,)
    coefficients: Floats  # (K, H)


class Regression:
    """The candidates' second moments, in folds, so that any subset can be fitted quickly.

    Quasi-random paths come in runs of `cluster` that are evenly spread. The variance that counts is
    then that of each run's sum, though there are too few runs to fit the coefficients on.
    """

    def __init__(self, candidates: Sequence[Regressors], cluster: int = 1) -> None:
        self._clusters = (
            Regression([x.summed(cluster) for x in candidates]) if cluster > 1 else None
        )
        self._shares = [candidate.share for candidate in candidates]
        self._candidate_of = np.repeat(
            np.arange(len(candidates)), [len(m.controls) for m in candidates]
        )
        controls = _folded(np.concatenate([candidate.controls for candidate in candidates]))
        estimates = _folded(np.stack([candidate.estimates for candidate in candidates], axis=1))
        self._among_controls = controls @ controls.mT
        self._among_estimates = estimates @ estimates.mT
        self._between = controls[:, None] @ estimates.mT

    def _gram(self, chosen: Sequence[int]) -> tuple[Floats, Floats, Ints]:
        """Return the Gram matrices (folds, H, D, D) of the target followed by the regressors.

        The target adds up the first chosen candidate of each share. The second result holds the
        weights that make the target and the differences from the candidates, and the third lists
        the controls that take part.
        """
        identity, shares = np.eye(len(self._shares)), self._shares
        base = {shares[j]: j for j in reversed(chosen)}
        differences = [
            identity[j] - identity[base[shares[j]]] for j in chosen if j not in base.values()
        ]
        mixing = np.array([identity[list(base.values())].sum(axis=0), *differences])
        columns = np.flatnonzero(np.isin(self._candidate_of, chosen))
        own = mixing @ self._among_estimates @ mixing.T
        cross = self._between[:, :, columns] @ mixing.T
        shared = self._among_controls[:, None, columns[:, None], columns]
        shared = np.broadcast_to(shared, (*own.shape[:2], *shared.shape[2:]))
        return np.block([[own, cross.mT], [cross, shared]]), mixing, columns

    def variance(self, chosen: Sequence[int]) -> Floats:
        """Return each output's held-out variance, times the paths, for the `chosen` blend."""
        gram = self._gram(chosen)[0]
        ridge = TUNING.comparison_ridge
        paths = np.minimum(_held_out(gram, gram, ridge), gram[..., 0, 0].sum(axis=0))
        if self._clusters is None:
            return paths
        clusters = _held_out(gram, self._clusters._gram(chosen)[0], ridge)
        return np.minimum(clusters, TUNING.resolved_effect * paths)

    def fit(self) -> list[Fit]:
        """Return the coefficients of every candidate, with the best penalty for each output."""
        candidates = range(len(self._shares))
        gram, mixing, _ = self._gram(candidates)
        total = gram.sum(axis=0)
        # The first option is to use no controls at all.
        errors = [
            TUNING.worthwhile * total[:, 0, 0],
            *(_held_out(gram, gram, ridge) for ridge in TUNING.ridges),
        ]
        plain = np.broadcast_to(np.eye(total.shape[-1])[0], total.shape[:2])
        options = np.stack([plain, *(_solve(total, ridge) for ridge in TUNING.ridges)])
        best = options[np.argmin(errors, axis=0), np.arange(len(total))]
        weights, coefficients = (best[:, : len(mixing)] @ mixing).T, best[:, len(mixing) :].T
        return [Fit(weights[j], coefficients[self._candidate_of == j]) for j in candidates]


@np.errstate(all="ignore")
def _folded(rows: Floats) -> Floats:
    """Return the rows centred, and cut into folds along a new first axis.

    A constant or non-finite row becomes 0.
    """
    size = rows.shape[-1] // TUNING.folds
    mean = rows.mean(axis=-1)
    rows = rows[..., : size * TUNING.folds] - mean[..., None]
    squares = np.einsum("...n,...n->...", rows, rows)
    rows[~(np.isfinite(squares) & (squares > size * (1e-10 * mean) ** 2))] = 0.0
    return np.moveaxis(rows.reshape(*rows.shape[:-1], TUNING.folds, size), -2, 0)


def _solve(gram: Floats, ridge: float) -> Floats:
    """Return the weights (1, β) that minimise Var(target + β·regressors) + a ridge penalty."""
    variances = np.diagonal(gram, axis1=-2, axis2=-1)[..., 1:]
    scale = 1 / np.sqrt(np.where(variances > 0, variances, np.inf))
    system = gram[..., 1:, 1:] * scale[..., None] * scale[..., None, :]
    system += ridge * np.eye(scale.shape[-1])
    beta = -scale * np.linalg.solve(system, (scale * gram[..., 1:, 0])[..., None])[..., 0]
    return np.concatenate([np.ones((*beta.shape[:-1], 1)), beta], axis=-1)


def _held_out(gram: Floats, judged: Floats, ridge: float) -> Floats:
    """Return the variance summed over the folds of `judged`.

    Each fold takes its coefficients from the other folds of `gram`.
    """
    weights = _solve(gram.sum(axis=0) - gram, ridge)
    return (weights[..., None, :] @ judged @ weights[..., None])[..., 0, 0].sum(axis=0)
