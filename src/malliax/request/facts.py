"""What has been learnt of a model at some parameters, before any method is chosen."""

from typing import NamedTuple, Self

import numpy as np

from malliax._tracing.frozen import Frozen
from malliax._types import Params
from malliax.model import Model
from malliax.processes.base import Process
from malliax.request.probes import check_range
from malliax.sampling.widths import usual_width


class Facts(NamedTuple):
    """Plain data about a model's paths. No seed and no size of a run changes them."""

    expected_events: float
    #: The mean count before any thinning.
    candidates: float
    #: The mean count of the rarest kind of event in a trial, or infinity without a trial.
    rarest_kind: float
    #: Whether the model needs its events in time order.
    ordered: bool = True
    #: The kinds of event, and the process's `makes_own_times`.
    kinds: int = 1
    own_times: bool = False
    #: The numbers that are read from a path that is not stored.
    summary_size: int = 0
    #: Whether the intensity has a peak or a dip too narrow for a grid to see.
    has_narrow_peak: bool = False
    #: The parameters that may act on a narrow peak which no quadrature of the intensity would meet.
    unsampled_peaks: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, model: Model | Frozen[Model], params: Params, process: Process | None = None
    ) -> Self:
        """Return the sizes of the paths, or raise a `ValueError` if `params` are out of range."""
        process, events = check_range(model, params, process)
        return cls(
            events,
            float(process.bound * process.horizon),
            process.mean_counts().min(initial=np.inf),
        )

    def at(self, model: Frozen[Model], params: Params) -> Self:
        """Return these facts with the sizes of the paths at other parameters."""
        events, candidates, rarest, *_ = self.of(model, params)
        return self._replace(expected_events=events, candidates=candidates, rarest_kind=rarest)

    @property
    def width(self) -> int:
        """The event slots of nearly every batch."""
        return usual_width(self.candidates)
