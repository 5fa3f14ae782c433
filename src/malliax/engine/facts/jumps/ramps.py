"""The test for ramps: stretches so steep that few paths land on them, though many pass them.

A narrow call spread or a sharp sigmoid is continuous, so a pathwise derivative is unbiased. But the
ramp's part of it comes from the paths that land on it, and a run that has none reports the rest
with a small error bar. Such a ramp must be treated as a step.

Random segments are searched for changes that their end slopes do not explain. A ramp of height c
and slope m, on a segment of length l, adds c / l to the mean slope, and a path lands on it with the
chance c / (m l). Averages over the segments tell whether it matters, and whether a run will see it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from malliax._core.tracing.dependence import Reach
from malliax._core.types import Array
from malliax.engine.facts.jumps.bisection import Bracket, Curve, find_rise
from malliax.engine.facts.jumps.tolerances import TOLERANCES
from malliax.engine.request.problem import Problem
from malliax.engine.run.loop import TUNING as LOOP
from malliax.results.review import THRESHOLDS


class RampTuning(NamedTuple):
    #: The range of the segments' lengths, in sizes of a parameter. Long segments meet more ramps,
    #: and on short ones a bend hides less.
    in_parameter: tuple[float, float] = (0.02, 0.3)
    #: The same in standard deviations of F.
    in_value: tuple[float, float] = (0.05, 3.0)
    #: A ramp that is steep takes up less than this share of its segment.
    narrow: float = 1 / 16
    #: Slopes within this factor of each other are seen equally well.
    alike: float = 8.0
    #: Landings are counted among at most this many paths, or those after which a run may stop.
    most_paths: int = 1 << 16
    #: An unseen part matters above this share of the slopes' root mean square over √paths. It is
    #: small because control variates can leave a standard error far below that.
    negligible: float = 0.03


TUNING = RampTuning()


def find_ramp(curve: Curve, key: Array, lengths: tuple[float, float]) -> Bracket:
    """Search `curve` from 0, on a segment with a random sign and a log-uniform length.

    The height and the slopes of the result are divided by that length.
    """
    u = jax.random.uniform(key, minval=-1.0)
    length = lengths[0] * (lengths[1] / lengths[0]) ** jnp.abs(u)
    rise = find_rise(lambda s: curve(s * jnp.sign(u) * length), TOLERANCES.ramp_halvings, 0.0)
    return rise._replace(
        # These are not needed, and would be large over thousands of segments.
        values=rise.values[:, :0],
        height=rise.height / length,
        first_slope=rise.first_slope / length,
        steepest=rise.steepest / length,
    )


@np.errstate(all="ignore")
def misses_ramp(rises: Bracket, reach: Reach, problem: Problem) -> bool:
    """Whether ramps that too few of a run's paths land on hold a notable part of the mean slope.

    Args:
        rises: The results of `find_ramp`, with segments on the last axis.
        reach: How the input of the curves reaches their values.
    """
    paths = problem.paths
    counted = min(paths, LOOP.first_look if problem.may_stop_early else TUNING.most_paths)
    # Where the program cannot jump, what looks like a jump is a ramp beyond all resolution.
    steepest = np.where(rises.jumps & (not reach.may_jump), 1e300, rises.steepest)
    for height, first, slope in zip(rises.height, rises.first_slope, steepest, strict=True):
        first = np.nan_to_num(first, posinf=0.0)
        chance = np.nan_to_num(height / slope)
        ramps = np.flatnonzero((height > 0) & (chance < TUNING.narrow))
        ramps = ramps[np.argsort(-slope[ramps])]
        floors = slope[ramps] / TUNING.alike
        on_ramps = np.cumsum(chance[ramps])[np.searchsorted(-slope[ramps], -floors, "right") - 1]
        # One or two segments may start on the narrowest ramp by luck.
        at_starts = np.maximum(len(first) - np.searchsorted(np.sort(first), floors) - 2, 0)
        landings = (on_ramps + at_starts) * counted / len(height)
        unseen = height[ramps[landings < THRESHOLDS.enough_hits]].sum() / len(height)
        ordinary = np.sqrt(np.mean(np.sort(first)[:-2] ** 2))
        if unseen > TUNING.negligible * ordinary / np.sqrt(paths):
            return True
    return False
