"""The uniform numbers behind a law that choose among a few values.

Inverse transform sampling spends one uniform number on a Bernoulli variable, a category or the
component of a mixture. Importance sampling asks here which numbers those are, and with what
probabilities they choose, so that it can reweight each value by itself.
"""

import math

import numpy as np
import numpyro.distributions as dist

from malliax._core.types import Floats, Law
from malliax.laws.composition import MIXTURES, is_inflated
from malliax.laws.joint import Joint
from malliax.laws.quantiles import uniforms_in

#: A longer list of values would be slow to make, and too long to reweight value by value.
_MOST_VALUES = 256


def choice_chances(law: Law) -> list[Floats | None]:
    """Return one entry for each uniform number that `from_tails` takes for the law.

    An entry holds the probabilities of the values that the number chooses among, in ascending order
    of the values. It is None if the number makes no such choice. The law's parameters must be
    concrete.
    """
    size = uniforms_in(law) or 0
    found = _chances(law) if size else []
    return found if len(found) == size else [None] * size


def _chances(law: Law) -> list[Floats | None]:
    """Return the entries of `choice_chances`, or a list of the wrong length if none is known."""
    if isinstance(law, dist.Independent):
        return choice_chances(law.base_dist)
    if isinstance(law, dist.ExpandedDistribution):
        copies = math.prod(law.batch_shape) // math.prod(law.base_dist.batch_shape)
        return choice_chances(law.base_dist) * copies
    if isinstance(law, Joint):
        return [x for component in law.components for x in choice_chances(component)]
    rest: list[Floats | None] = [None] * ((uniforms_in(law) or 1) - 1)
    if isinstance(law, MIXTURES):
        return [*choice_chances(law.mixing_distribution), *rest]
    if is_inflated(law):
        return [*choice_chances(dist.Categorical(np.append(law.gate, 1 - law.gate))), *rest]
    if not law.has_enumerate_support or law.event_shape:
        return []
    try:
        values = law.enumerate_support(expand=False)
    except NotImplementedError:
        return []
    if len(values) > _MOST_VALUES:
        return []
    return list(np.exp(np.asarray(law.log_prob(values), float)).reshape(len(values), -1).T)
