"""Whether a step is worth trying, and whether it has gained what the surrogate promised.

A step that meets the constraints is judged by the ℓ₁ penalty function, with twice the multipliers
for its weights. Any other is judged by the violation alone.
"""

import numpy as np

from malliax._core.types import Floats
from malliax.api.optimisation.evaluation import Point
from malliax.api.optimisation.stationarity import SIGNIFICANT
from malliax.api.optimisation.subproblem import TOLERANCE, Step
from malliax.api.optimisation.surrogate import Surrogate
from malliax.results.joint import JointEstimate

#: A step may break a constraint by this share of the constraint's slack and of its change.
_OVERSHOOT = 0.25


def _violation(surrogate: Surrogate, outputs: Floats) -> Floats:
    return np.linalg.norm(np.maximum(surrogate.rows.excess(outputs), 0) / surrogate.units, axis=-1)


def violation_after(surrogate: Surrogate, change: Floats) -> JointEstimate:
    """Return the size of all violations of the constraints after a step."""
    return surrogate.estimate(change).mapped(lambda x: _violation(surrogate, x[:, 0]))


def is_significant(surrogate: Surrogate, step: Step) -> bool:
    """Whether a step gains more than the noise in the estimates would make it seem to."""
    here, there = surrogate.estimate(0 * step.change), surrogate.estimate(step.change)
    weights, rows = step.weights(surrogate), surrogate.rows
    if step.is_feasible:
        gain = JointEstimate(
            *((x - y)[..., 0, :] @ weights for x, y in zip(here, there, strict=True))
        )
        excess = here.mapped(lambda x: rows.excess(x[:, 0]) / surrogate.units)
        is_off = np.abs(excess.value) > SIGNIFICANT * excess.stderr + 10 * TOLERANCE
        if np.any(is_off & (step.is_active | (excess.value > 0))):
            return True
    else:
        before, after = (x.mapped(lambda y: _violation(surrogate, y[:, 0])) for x in (here, there))
        gain = JointEstimate(before.value - after.value - TOLERANCE, before.noise - after.noise)
    # The step has been fitted to the noise of each component.
    return bool(gain.value > (1 + np.sqrt(len(step.change))) * gain.stderr)


@np.errstate(all="ignore")
def achieved_share(surrogate: Surrogate, step: Step, reached: Point) -> float:
    """Return the share of a step's predicted gain that the estimates at its end confirm.

    The change in an input is taken from its gradients at both ends, by the trapezoid rule. That is
    far less noisy than the difference of its values, which is used only if the two disagree.
    """
    size, rows, change = len(step.change), surrogate.rows, step.change
    linked = (
        x.table.mapped(lambda y: surrogate.links.of_tables(y, size))
        for x in (surrogate.point, reached)
    )
    both = JointEstimate.concatenated(list(linked), axis=-2)

    def ends(x: Floats) -> Floats:
        start, slopes, end, later = np.split(x, [1, 1 + size, 2 + size], axis=-2)
        by_slopes = start + (change @ (slopes + later))[:, None] / 2
        return np.concatenate([by_slopes, end, by_slopes - end], axis=1)

    found = both.mapped(ends)
    by_slopes, by_values, gap = found.value
    agrees = np.abs(gap) <= SIGNIFICANT * found.stderr[2]
    table = np.zeros((1, 1 + size, len(gap)))
    table[0, 0] = np.where(agrees, by_slopes, by_values)
    here = surrogate.estimate(0 * change)
    before, predicted, after = (
        here.value[0],
        surrogate(change)[0],
        surrogate.outputs(change, table)[0, 0],
    )

    def merit(outputs: Floats) -> Floats:
        if not step.is_feasible:
            return _violation(surrogate, outputs)
        return outputs[0] + 2 * step.multipliers @ np.maximum(rows.excess(outputs), 0)

    old, expected, actual = map(rows.excess, (before, predicted, after))
    allowed = np.maximum(expected, 0) + _OVERSHOOT * (np.abs(old) + np.abs(expected - old))
    noise = SIGNIFICANT * here.stderr[0, rows.outputs] + 10 * TOLERANCE * surrogate.units
    # The merit has no weight for a constraint that the surrogate took to be slack.
    if np.any((step.multipliers == 0) & step.is_feasible & (actual > allowed + noise)):
        return 0.0
    gain, expected_gain = merit(before) - merit(after), merit(before) - merit(predicted)
    return float(np.nan_to_num(1 - (expected_gain - gain) / (np.abs(expected_gain) + 1e-300)))
