"""The record of what the user asked for, with which every call starts.

An entry point builds a `Request` from its arguments, and `admit` checks it against the model.
"""

from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from malliax._core import arguments
from malliax._core.types import Array, UserParams
from malliax.engine.run.seeds import as_integer, fresh_seed
from malliax.paths.model import Model
from malliax.paths.payoffs import Target


class Defaults(NamedTuple):
    #: The relative error of a call that names neither its paths nor a target.
    rtol: float = 0.01
    #: The cap on a call without `paths`: so many paths, or so many events if that comes sooner.
    most_paths: int = 10_000_000
    most_events: int = 1_000_000_000


DEFAULTS = Defaults()


@dataclass(frozen=True)
class Request:
    """The arguments of a call, with its defaults filled in. No later stage changes them.

    The arguments that need no look at the model are checked here. `wrt=False` asks for no
    derivative.
    """

    model: Model
    params: UserParams
    payoff: Target
    _: KW_ONLY
    wrt: object = False
    paths: int | None = None
    seed: object = None
    target_stderr: Array | float | None = None
    rtol: float | None = None
    quasi_random: bool | None = False
    progress: bool | None = None
    executor: Executor | None = None
    #: Whether the entry point can return a dict of results.
    takes_dict: bool = False
    #: Whether the estimates must keep the noise of their replicates, for a function of them.
    replicated: bool = False

    def __post_init__(self) -> None:
        settle = partial(object.__setattr__, self)
        settle("seed", fresh_seed() if self.seed is None else as_integer(self.seed))
        if self.paths is not None:
            settle("paths", arguments.whole_number("paths", self.paths, least=2))
        elif not self.has_target:
            settle("rtol", DEFAULTS.rtol)
        if self.target_stderr is not None:
            target = arguments.real_array("target_stderr", self.target_stderr, allow_infinite=True)
            if not np.all(target > 0):
                raise ValueError(f"target_stderr must be positive; got {self.target_stderr}.")
            settle("target_stderr", target)
        if self.rtol is not None and not 0 < arguments.number("rtol", self.rtol) < 1:
            raise ValueError(
                f"rtol must lie between 0 and 1, as 0.01 does for 1%; got {self.rtol}."
            )
        for name in ("quasi_random", "progress"):
            if (value := getattr(self, name)) not in (None, True, False):
                raise TypeError(f"{name} must be True, False or None; got {value!r}.")
        if self.executor is not None and not isinstance(self.executor, Executor):
            raise TypeError(
                "executor must be a concurrent.futures.Executor (for Dask, pass "
                f"client.get_executor()); got {self.executor!r}."
            )

    @property
    def has_target(self) -> bool:
        """Whether the run stops at a precision, so that `paths` is only a cap."""
        return self.target_stderr is not None or self.rtol is not None

    def cap(self, events: float) -> int:
        """Return the most paths that the call may run, given the number of `events` on a path."""
        default = min(DEFAULTS.most_paths, DEFAULTS.most_events / max(events, 1.0))
        return self.paths or int(default)
