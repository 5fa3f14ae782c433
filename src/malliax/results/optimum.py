"""The result of `minimize`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from malliax._core.types import Floats, UserParams
from malliax.results.estimate import Estimate
from malliax.results.plots import add_legend, panels, style
from malliax.results.table import Record, Tabular

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SIDES = {-1: "lower", 1: "upper"}


@dataclass(frozen=True, repr=False, eq=False)
class Optimum(Tabular, Mapping[str, Estimate]):
    """The result of `minimize`: an `Estimate` of each parameter's best value, by name.

    It is a read-only mapping, and prints as a table. The optimum is a local one. If the search has
    failed, the result is the last point that it reached, with `.reliable` false.

    Attributes:
        params: The best parameters, in the form that was given.
        objective: The `Estimate` of the least objective.
        constraints: The `Estimate` of each constraint's target at `params`, in the order given.
        multipliers: For each constraint, the change in the least objective for a unit rise of the
            bound that is active, or 0 if none is.
        multiplier_stderrs: Their standard errors.
        covariance: That of the best parameters, with their components in the order of the table.
        at_bound: For each parameter, −1 or 1 where it lies at its lower or upper bound, and else 0.
        history: One record for each point of the search, with the `paths` spent by then, the
            `objective` and the `params`.

    Example:
        >>> demand = mx.models.CompoundPoisson(rate=10.0, horizon=1.0, jumps=dist.Exponential(1.0))
        >>> cost = lambda params, d: jnp.maximum(params["stock"] - d, 9 * (d - params["stock"]))
        >>> best = mx.minimize(demand.model, {"stock": 8.0}, cost, seed=0)
        >>> print(list(best), f"{best.params['stock']:.0f}", best.reliable)
        ['stock'] 16 True
    """

    _estimates: Mapping[str, Estimate]
    params: UserParams
    objective: Estimate
    constraints: tuple[Estimate, ...]
    multipliers: tuple[Any, ...]
    multiplier_stderrs: tuple[Any, ...]
    covariance: Floats
    at_bound: Mapping[str, Any]
    history: Sequence[Record]
    #: For each constraint, which entries are "active" or "violated".
    _states: tuple[Any, ...]

    def __getitem__(self, name: str) -> Estimate:
        return self._estimates[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._estimates)

    def __len__(self) -> int:
        return len(self._estimates)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Why the result may be no optimum, each with a remedy."""
        return self.objective.warnings

    @property
    def reliable(self) -> bool:
        """Whether an optimum was found to the precision that was asked for, with no doubt left."""
        return not self.warnings

    @property
    def paths(self) -> int:
        """The paths of the whole search, without any pilot."""
        return self.objective.paths

    @property
    def seed(self) -> Any:
        """The seed as an integer."""
        return self.objective.seed

    def to_records(self) -> list[Record]:
        def rows(name: str, estimate: Estimate, states: Any, **columns: Any) -> Iterator[Record]:
            for k, record in enumerate(estimate.to_records()):
                own = {column: float(np.ravel(x)[k]) for column, x in columns.items()}
                yield {"quantity": name, **record, "state": str(np.ravel(states)[k]), **own}

        records: list[Record] = []
        for name, estimate in self.items():
            sides = np.ravel(self.at_bound[name])
            records += rows(name, estimate, [f"at {_SIDES[x]} bound" if x else "" for x in sides])
        records += rows("objective", self.objective, "")
        for k, estimate in enumerate(self.constraints):
            columns = {
                "multiplier": self.multipliers[k],
                "multiplier_stderr": self.multiplier_stderrs[k],
            }
            records += rows(f"constraint {k}", estimate, self._states[k], **columns)
        return records

    def _printed(self) -> list[Record]:
        """The records with the index first, and without what is blank or unknown."""
        order = "quantity", "index"
        return [
            {
                k: record[k]
                for k in (*order, *record)
                if record.get(k, "") != "" and str(record[k]) != "nan"
            }
            | {"value": record["value"]}
            for record in super()._printed()
        ]

    def _notes(self) -> list[str]:
        return self.objective._notes()

    def plot(self, *, ax: "Sequence[Axes] | None" = None) -> "Figure":
        """The objective and the parameters at each point of the search, on two panels."""
        figure, (left, right) = panels(ax, 1, 2, [2])
        steps = np.arange(len(self.history))
        left.plot(steps, [x["objective"] for x in self.history], **style(0))
        left.set(xlabel="step", ylabel="objective")
        entries = []
        for k, name in enumerate(self):
            values = [np.ravel(x["params"][name]) for x in self.history]
            entries.append((right.plot(steps, values, **style(k))[0], name))
        right.set(xlabel="step", ylabel="parameter")
        add_legend(right, entries)
        for axes in (left, right):
            axes.locator_params("x", integer=True)
        return figure
