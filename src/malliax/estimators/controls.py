"""Fitting a blend's coefficients on pilot paths, by cross-validated ridge regression."""

from collections.abc import Sequence

import numpy as np

from malliax._types import Array, Floats

_FOLDS = 4
_RIDGES = (1e-5, 1e-3, 3e-2, 1.0)
_OUTPUTS_AT_ONCE = 32
_OUTPUTS_IN_SELECTION = 5
_MOST_MEMBERS = 5
# A further member must cut variance × cost by this factor, so that noise does not add it.
_WORTHWHILE = 0.92


class Regression:
    """The pilot's second moments for one component of θ, in folds, for fast refitting.

    Args:
        members: Shape (paths, J, H): each member's samples.
        controls: Shape (paths, J, K): each member's zero-mean terms.
        score: Shape (paths,): one more zero-mean term.
        of_law: Shape (J,): which of the two shares each member estimates.
    """

    def __init__(self, members: Floats, controls: Floats, score: Floats, of_law: Array) -> None:
        paths, self._count, self._steps = controls.shape
        self._of_law, self._outputs = of_law, members.shape[2]
        size = paths // _FOLDS
        shared = np.column_stack([controls.reshape(paths, -1), score])
        shared, own = (
            (x - x.mean(axis=0))[: size * _FOLDS].reshape(_FOLDS, size, -1)
            for x in (shared, members)
        )
        self._shared = shared.mT @ shared
        self._cross = (shared.mT @ own).reshape(_FOLDS, -1, self._count, self._outputs)
        by_output = np.moveaxis(own.reshape(_FOLDS, size, self._count, -1), 3, 1).copy()
        self._own = by_output.mT @ by_output

    def _gram(self, chosen: Sequence[int]) -> tuple[Floats, Floats, Array]:
        """Gram matrices (folds, H, D, D) of the target followed by the regressors.

        The target adds up the first chosen member of each share. Also returns the weights that
        make the target and the differences from the members, and the chosen shared columns.
        """
        identity = np.eye(self._count)
        base = {self._of_law[j]: j for j in reversed(chosen)}
        differences = [
            identity[j] - identity[base[self._of_law[j]]] for j in chosen if j not in base.values()
        ]
        mixing = np.array([identity[list(base.values())].sum(axis=0), *differences])
        columns = np.append((np.array(chosen)[:, None] * self._steps + np.arange(self._steps)), -1)
        own = mixing @ self._own @ mixing.T
        cross = np.moveaxis(self._cross[:, columns], 3, 1) @ mixing.T
        shared = self._shared[:, None, columns[:, None], columns]
        shared = np.broadcast_to(shared, (*own.shape[:2], *shared.shape[2:]))
        return np.block([[own, cross.mT], [cross, shared]]), mixing, columns

    def variance(self, chosen: Sequence[int]) -> Floats:
        """Each output's held-out variance, up to a constant, with a middling ridge."""
        gram = self._gram(chosen)[0]
        return np.minimum(_held_out(gram, _RIDGES[1]), gram[..., 0, 0].sum(axis=0))

    def fit(self, chosen: Sequence[int]) -> tuple[Floats, Floats, Floats]:
        """Coefficients of the members (J, H), their controls (J, K, H) and the score (H,)."""
        gram, mixing, columns = self._gram(chosen)
        total = gram.sum(axis=0)
        # The first option is to use no controls at all.
        errors = [0.98 * total[:, 0, 0], *(_held_out(gram, ridge) for ridge in _RIDGES)]
        plain = np.broadcast_to(np.eye(total.shape[-1])[0], total.shape[:2])
        options = np.stack([plain, *(_solve(total, ridge) for ridge in _RIDGES)])
        best = options[np.argmin(errors, axis=0), np.arange(self._outputs)]
        shared = np.zeros((self._count * self._steps + 1, self._outputs))
        shared[columns] = best[:, len(mixing) :].T
        controls = shared[:-1].reshape(self._count, self._steps, -1)
        return (best[:, : len(mixing)] @ mixing).T, controls, shared[-1]


def _solve(gram: Floats, ridge: float) -> Floats:
    """Weights (1, β) that minimise the variance of target + β·regressors, with a penalty."""
    variances = np.diagonal(gram, axis1=-2, axis2=-1)[..., 1:]
    scale = 1 / np.sqrt(np.where(variances > 0, variances, np.inf))
    system = gram[..., 1:, 1:] * scale[..., None] * scale[..., None, :]
    system += ridge * np.eye(scale.shape[-1])
    beta = -scale * np.linalg.solve(system, (scale * gram[..., 1:, 0])[..., None])[..., 0]
    return np.concatenate([np.ones_like(beta[..., :1]), beta], axis=-1)


def _held_out(gram: Floats, ridge: float) -> Floats:
    weights = _solve(gram.sum(axis=0) - gram, ridge)
    return (weights[..., None, :] @ gram @ weights[..., None])[..., 0, 0].sum(axis=0)


def select_members(
    members: Floats,
    controls: Floats,
    score: Floats,
    of_law: Array,
    required: list[int],
    allowed: list[int],
    costs: Floats,
) -> list[int]:
    """Add to `required`, greedily, the `allowed` members that lower variance × cost the most."""
    varying = np.flatnonzero(members.var(axis=0).max(axis=0) > 0)
    varying = varying if len(varying) else np.zeros(1, int)
    picks = np.unique(np.linspace(0, len(varying) - 1, _OUTPUTS_IN_SELECTION).round().astype(int))
    regression = Regression(members[..., varying[picks]], controls, score, of_law)

    def inefficiency(chosen: list[int]) -> float:
        variance = np.maximum(regression.variance(chosen), np.finfo(float).tiny)
        return float(np.log(variance).mean() + np.log(1 + costs[chosen].sum()))

    chosen = list(required)
    first = [j for j in allowed if not of_law[j]]
    if first and all(of_law[j] for j in chosen):
        chosen.append(min(first, key=lambda j: inefficiency([*chosen, j])))
    current = inefficiency(chosen)
    while len(chosen) < _MOST_MEMBERS and (rest := [j for j in allowed if j not in chosen]):
        best, addition = min((inefficiency([*chosen, j]), j) for j in rest)
        if best > current + np.log(_WORTHWHILE):
            break
        current, chosen = best, [*chosen, addition]
    return chosen


def fit_coefficients(
    members: Floats, controls: Floats, score: Floats, of_law: Array, chosen: list[int]
) -> tuple[Floats, ...]:
    """`Regression.fit` for all outputs, a few at a time to bound the memory."""
    count, steps, outputs = *controls.shape[1:], members.shape[2]
    fitted = np.zeros((count, outputs)), np.zeros((count, steps, outputs)), np.zeros(outputs)
    for start in range(0, outputs, _OUTPUTS_AT_ONCE):
        part = slice(start, start + _OUTPUTS_AT_ONCE)
        regression = Regression(
            members[:, chosen, part], controls[:, chosen], score, of_law[chosen]
        )
        found = regression.fit(range(len(chosen)))
        fitted[0][chosen, part], fitted[1][chosen, :, part], fitted[2][part] = found
    return fitted
