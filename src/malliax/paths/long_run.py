"""A horizon that the library chooses, and the processes that wait for one."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from malliax._core import arguments
from malliax._core.pickling import HoldsFunctions


@dataclass(frozen=True)
class LongRun:
    """A `horizon` for any process, with which each result is its limit as the horizon grows.

    The functional is written as for a finite horizon, and `events.horizon` is the one in use. The
    library doubles that horizon until the result has settled, records it as `Estimate.horizon`, and
    puts the bias that is left into the error bar. A result that does not settle is flagged.

    Attributes:
        period: The period of a rate that repeats, such as a day. Every horizon is a multiple of it.

    Example:
        >>> pulses = mx.Poisson(1.0, mx.LongRun())
        >>> level = mx.Model(pulses, lambda p, e: e.sum(jnp.exp(0.5 * (e.times - e.horizon))))
        >>> print(f"{mx.expectation(level, {}, lambda x: x, seed=0).value:.1f}")
        2.0
    """

    period: float | None = None
    #: A ready-made system's own guess of a sufficient horizon. The search starts below it, and the
    #: entry points that take no limit use it as it is.
    _guess: float | None = field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        if arguments.is_traced(self.period):
            raise TypeError("period cannot be a parameter. Give a number, or wrap it in Fixed.")
        if self.period is not None:
            object.__setattr__(self, "period", float(arguments.positive("period", self.period)))


class NeedsHorizon(ValueError):
    """Paths were asked of a process whose horizon is a `LongRun`."""

    def __init__(self, long_run: LongRun) -> None:
        super().__init__(
            "horizon=LongRun() serves expectation, sensitivity, hessian and compare. Here the "
            "horizon must be a number. Use the .horizon of one of their results."
        )
        self.long_run = long_run

    def __reduce__(self) -> tuple[type, tuple[LongRun]]:
        return NeedsHorizon, (self.long_run,)


@dataclass(frozen=True, eq=False)
class PendingProcess(HoldsFunctions):
    """A call of a process's constructor, which is put off until the horizon is known.

    It stands wherever a process, or a function `params -> process`, may.
    """

    kind: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: Mapping[str, Any]

    def __call__(self, params: object) -> "PendingProcess":
        return self

    @property
    def long_run(self) -> LongRun:
        """The horizon that was given, or that of the stream which names a period."""
        given = open_ended(*self.args, self.kwargs)
        each = [x if isinstance(x, LongRun) else x.long_run for x in given]
        if len(periods := {x.period for x in each} - {None}) > 1:
            raise ValueError(f"streams must give LongRun one common period; got {periods}.")
        return max(each, key=lambda x: x.period is not None)


def open_ended(*given: Any) -> Iterator[LongRun | PendingProcess]:
    """Yield those arguments of a process, or of its streams, that wait for a horizon."""
    for x in given:
        if isinstance(x, Mapping):
            yield from open_ended(*x.values())
        elif isinstance(x, LongRun | PendingProcess):
            yield x


def with_horizon(given: Any, horizon: float) -> Any:
    """Return a process, or an argument of one, with `horizon` in place of every `LongRun`."""
    if isinstance(given, LongRun):
        return horizon
    if isinstance(given, PendingProcess):
        args = (with_horizon(x, horizon) for x in given.args)
        return given.kind(*args, **with_horizon(given.kwargs, horizon))
    if isinstance(given, Mapping) and any(open_ended(given)):
        return {name: with_horizon(x, horizon) for name, x in given.items()}
    return given
