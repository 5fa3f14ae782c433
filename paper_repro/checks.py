"""Tables of exact against simulated values."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

import malliax as mx
from paper_repro.output import save_csv


class Checks:
    """Collects rows. Every run has `paths` paths and a seed of its own."""

    def __init__(self, title: str, paths: int, seed: int) -> None:
        self.title, self._paths = title, paths
        self.rows: list[dict[str, Any]] = []
        self._seeds = itertools.count(1000 * seed)

    def budget(self) -> dict[str, Any]:
        """The `paths` and `seed` of one more run."""
        return {"paths": self._paths, "seed": next(self._seeds)}

    def add(self, group: str, exact: Mapping[str, Any], estimate: mx.Estimate) -> None:
        """One row for each entry of the estimate, labelled by the keys of `exact`."""
        for (label, value), record in zip(exact.items(), estimate.to_records(), strict=True):
            with np.errstate(all="ignore"):
                z = (record["value"] - np.float64(value)) / record["stderr"]
            self.rows.append(
                {
                    "group": group,
                    "quantity": label,
                    "exact": float(value),
                    "simulated": record["value"],
                    "stderr": record["stderr"],
                    "z": float(z),
                    "reliable": record["reliable"],
                }
            )

    def means(
        self, group: str, model: mx.Model, params: Any, rows: Mapping[str, tuple[Callable, Any]]
    ) -> None:
        """Each row is a function of F with its exact mean. They share one run."""

        def payoff(value: Any) -> Any:
            return jnp.array([function(value) for function, _ in rows.values()], float)

        estimate = mx.expectation(model, params, payoff, **self.budget())
        self.add(group, {label: exact for label, (_, exact) in rows.items()}, estimate)

    def sensitivities(
        self, group: str, system: Any, label: str, payoff: Callable, exact: Callable, **options: Any
    ) -> None:
        """The derivatives of E[`payoff`], against those of the result `exact(system)`."""
        result = mx.sensitivity(system.model, system.params, payoff, **options, **self.budget())
        for name, estimate in result.items():
            slopes = system.exact_derivative(exact, name)
            labels = [f"∂{label}/∂{name}{list(i) or ''}" for i in np.ndindex(slopes.shape)]
            self.add(group, dict(zip(labels, np.ravel(slopes), strict=True)), estimate)

    def report(self, file: Path) -> None:
        width = max(len(row["quantity"]) for row in self.rows)
        print(f"\n{self.title} ({self._paths:,} paths a run)\n")
        print(f"{'':{width + 2}} {'exact':>11} {'simulated':>11} {'stderr':>9} {'z':>6}")
        for group, rows in itertools.groupby(self.rows, lambda row: row["group"]):
            print(group)
            for row in rows:
                numbers = "{exact:11.6g} {simulated:11.6g} {stderr:9.2g} {z:+6.2f}".format(**row)
                print(
                    f"  {row['quantity']:{width}} {numbers}{'' if row['reliable'] else ' flagged'}"
                )
        print(f"\n{summary(self.rows)}")
        save_csv(self.rows, file)


def summary(rows: Sequence[Mapping[str, Any]]) -> str:
    sizes = np.abs([row["z"] for row in rows])
    return (
        f"{np.sum(sizes <= 4)} of {len(rows)} estimates lie within 4 standard errors of exact "
        f"(largest |z|: {sizes.max():.2f})."
    )
