"""The result of `hessian`, which holds second derivatives by pairs of names."""

from collections.abc import Iterator, Mapping

from malliax.results.estimate import Estimate, owned_notes
from malliax.results.table import Record, Tabular


class Hessian(Tabular, Mapping[tuple[str, str], Estimate]):
    """The estimate of ∂²E[h(F)]/∂a∂b as `result[a, b]`, for the names in either order.

    Its shape is the payoff's, then that of a, then that of b.

    Attributes:
        baseline: The `Estimate` of E[h(F)] itself, from the same paths.

    Example:
        >>> total = mx.models.CompoundPoisson(rate=2.0, horizon=1.0, jumps=dist.Exponential(1.0))
        >>> list(mx.hessian(total.model, {"scale": 1.0}, jnp.square, paths=5e4, seed=0))
        [('scale', 'scale')]
    """

    def __init__(self, estimates: Mapping[tuple[str, str], Estimate], baseline: Estimate) -> None:
        self._estimates, self.baseline = dict(estimates), baseline

    def __getitem__(self, names: tuple[str, str]) -> Estimate:
        if names not in self._estimates:
            raise KeyError(f"{names!r} is no pair of names in wrt: use one of {list(self)}.")
        return self._estimates[names]

    def __iter__(self) -> Iterator[tuple[str, str]]:
        return iter(self._estimates)

    def __len__(self) -> int:
        return len(self._estimates)

    def __float__(self) -> float:
        if len(self) != 1:
            raise TypeError(f"This result has the pairs {list(self)}: choose one by its names.")
        return float(*self.values())

    @property
    def reliable(self) -> bool:
        """Whether every pair's estimate is reliable."""
        return all(estimate.reliable for estimate in self.values())

    @property
    def _distinct(self) -> dict[tuple[str, str], Estimate]:
        order = list(dict.fromkeys(first for first, _ in self)).index
        return {(a, b): x for (a, b), x in self.items() if order(a) <= order(b)}

    def to_records(self) -> list[Record]:
        return [
            {"first": a, "second": b, **record}
            for (a, b), estimate in self._distinct.items()
            for record in estimate.to_records()
        ]

    def _notes(self) -> list[str]:
        return owned_notes({f"({a}, {b})": x for (a, b), x in self._distinct.items()})
