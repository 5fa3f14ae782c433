"""The deterministic stand-in for the problem near one point.

Each input is a quadratic in the step, on a scale that suits it: the logit for a chance that is
constrained, the logarithm for another positive constraint or a small objective, and else its own.
The user's functions of the inputs stay exact. A constraint is left on its input's scale, where a
chance of 10⁻⁶ is nearly linear, and its limits are moved there.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from malliax._core.types import Bools, Floats, Ints
from malliax.api.optimisation.curvature import Curvature
from malliax.api.optimisation.evaluation import Point
from malliax.api.optimisation.formulation import Formulation
from malliax.results.joint import JointEstimate


class SurrogateTuning(NamedTuple):
    #: A positive input of the objective that is below this may be a rare chance.
    small: float = 0.1
    #: An input takes a logarithm only if it lies so many standard errors from 0.
    clearance: float = 3.0
    #: The relative step of the differences that give the surrogate's own Hessian.
    nudge: float = 1e-4


TUNING = SurrogateTuning()


class Links(NamedTuple):
    """The scale φ of each entry: log x if it `is_positive`, less log(1 − x) if it `is_chance`."""

    is_positive: Bools
    is_chance: Bools

    @classmethod
    def chosen(cls, formulation: Formulation, table: JointEstimate) -> "Links":
        """Choose the scale of each input, from its value and any limits that it has."""
        value, margin = table.value[0], TUNING.clearance * table.stderr[0]
        limits = formulation.limits[:, formulation.output_of]
        is_constraint = formulation.output_of > 0
        is_positive = (value > margin) & np.all((limits > 0) | np.isinf(limits), axis=0)
        is_positive &= is_constraint | (value < TUNING.small)
        is_below_one = (1 - value > margin) & np.all((limits < 1) | np.isinf(limits), axis=0)
        return cls(is_positive, is_positive & is_constraint & is_below_one)

    @np.errstate(all="ignore")
    def linked(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """Return φ(x) and its first two derivatives. A value outside φ's domain is moved in."""
        low, high = np.maximum(x, 1e-100), np.maximum(1 - x, 1e-15)
        own = np.where(self.is_positive, np.log(low), x) - np.where(self.is_chance, np.log(high), 0)
        first = np.where(self.is_positive, 1 / low, 1.0) + self.is_chance / high
        second = self.is_chance / high**2 - self.is_positive / low**2
        return np.where(np.isinf(x), x, own), first, second

    def unlinked(self, y: Floats) -> Floats:
        """Return the x with φ(x) = y."""
        positive = np.where(self.is_chance, special.expit(y), np.exp(np.minimum(y, 200.0)))
        return np.where(self.is_positive, positive, y)

    def of_tables(self, tables: Floats, size: int) -> Floats:
        """Move tables of values, `size` derivatives and any Hessians to these scales."""
        value, slopes, hessians = np.split(tables, [1, 1 + size], axis=-2)
        own, first, second = self.linked(value)
        if hessians.size:
            squares = slopes[..., :, None, :] * slopes[..., None, :, :]
            hessians = first * hessians + second * squares.reshape(hessians.shape)
            hessians = np.where((self.unlinked(own) > 1e-99) | ~self.is_positive, hessians, 0.0)
        return np.concatenate([own, first * slopes, hessians], axis=-2)


@np.errstate(all="ignore")
def _shrunk(hessians: JointEstimate, scale: Floats) -> Floats:
    """Return the Hessians, less the share of their squares that is noise, as James and Stein do.

    The entries off the diagonal are shrunk on their own. They are often near 0, and the noise of
    so many would add up to spurious curvatures.
    """
    squares, value = np.outer(scale, scale).reshape(-1, 1) ** 2, hessians.value.copy()
    for part in (is_diagonal := np.eye(len(scale), dtype=bool).ravel(), ~is_diagonal):
        noise, whole = (np.sum((squares * x**2)[part], axis=0) for x in (hessians.stderr, value))
        value[part] *= np.fmax(1 - noise / whole, 0.0)
    return value


class Rows(NamedTuple):
    """The constraints as inequalities `signs` × (outputs[`outputs`] − `limits`) ≤ 0."""

    outputs: Ints
    signs: Floats
    limits: Floats
    #: Whether a row is one of the two that make an equation.
    is_equation: Bools

    def excess(self, outputs: Floats) -> Floats:
        """Return the left side of each inequality, for outputs on a last axis."""
        return self.signs * (outputs[..., self.outputs] - self.limits)

    def slopes(self, gradients: Floats) -> Floats:
        """Return the derivatives of `excess`, given those of the outputs."""
        return self.signs * gradients[..., self.outputs]


@dataclass(frozen=True)
class Surrogate:
    """The outputs as functions of a step from a point.

    Attributes:
        scale: The size of each component of θ.
        coefficients: On the inputs' scales, their values, gradients and Hessians, with shape
            (1 + P + P², D).
    """

    formulation: Formulation
    point: Point
    scale: Floats
    links: Links
    coefficients: JointEstimate

    @classmethod
    def at(
        cls, formulation: Formulation, point: Point, scale: Floats, curvature: Curvature | None
    ) -> Self:
        """Build the surrogate, which is linear in the inputs if no `curvature` is known."""
        links, size = Links.chosen(formulation, point.table), len(scale)
        first = point.table.mapped(lambda x: links.of_tables(x, size))
        zeros = np.zeros((len(first.noise), size**2, first.value.shape[1]))
        second = JointEstimate(zeros[0], zeros)
        if curvature is not None:
            second = curvature.tables.mapped(lambda x: links.of_tables(x, size)[:, 1 + size :])
            second = second._replace(value=_shrunk(second, scale))
        return cls(
            formulation, point, scale, links, JointEstimate.concatenated([first, second], -2)
        )

    @cached_property
    def output_links(self) -> Links:
        """The scale of each output."""
        marks = np.zeros((2, self.formulation.limits.shape[1]), bool)
        marks[:, self.formulation.output_of] = self.links
        marks[:, 0] = False
        return Links(*marks)

    @cached_property
    def rows(self) -> Rows:
        limits = self.output_links.linked(self.formulation.limits)[0]
        sides, outputs = np.nonzero(np.isfinite(limits))
        return Rows(outputs, 2.0 * sides - 1, limits[sides, outputs], np.equal(*limits)[outputs])

    @cached_property
    def units(self) -> Floats:
        """A natural size for the excess in each row, in which violations are compared."""
        here, rows = self(0 * self.scale), self.rows
        slopes = np.abs(self.scale[:, None] * rows.slopes(here[1:])).max(axis=0, initial=0.0)
        sizes = np.max([np.abs(rows.limits), slopes, np.abs(here[0, rows.outputs])], axis=0)
        return np.where(self.output_links.is_positive[rows.outputs] | (sizes == 0), 1.0, sizes)

    def inputs(self, steps: Floats, coefficients: Floats) -> Floats:
        """Return tables of the inputs on their scales. Either argument may be a batch."""
        size = len(self.scale)
        value, slopes, hessians = np.split(coefficients, [1, 1 + size], axis=-2)
        steps = np.atleast_2d(steps)
        change = np.einsum(
            "...i,...ijd->...jd", steps, hessians.reshape(-1, size, size, value.shape[-1])
        )
        value = value + np.sum(steps[..., None] * (slopes + change / 2), axis=-2, keepdims=True)
        return np.concatenate([value, slopes + change], axis=-2)

    def outputs(self, steps: Floats, tables: Floats) -> Floats:
        """Return the table of the outputs for each of a batch of `inputs`."""
        is_undone = self.links.is_positive & (self.formulation.output_of == 0)
        raw = self.links.unlinked(tables[:, :1])
        tables = np.where(is_undone, np.concatenate([raw, raw * tables[:, 1:]], axis=1), tables)
        return self.formulation.outer(tables, self.point.theta + steps)

    def __call__(self, step: Floats) -> Floats:
        """Return the outputs after a step, with their gradients below them."""
        return self.outputs(step, self.inputs(step, self.coefficients.value))[0]

    def estimate(self, step: Floats) -> JointEstimate:
        """Return the table that a call gives, with its noise."""
        return self.coefficients.mapped(lambda x: self.outputs(step, self.inputs(step, x)))

    def curvatures(self, step: Floats, vectors: Floats, coefficients: Floats) -> Floats:
        """Return the outputs' Hessians times each vector. One of the last two may be a batch."""
        ahead, behind = (
            self.outputs(moved, self.inputs(moved, coefficients))[:, 1:]
            for moved in (step + TUNING.nudge * vectors, step - TUNING.nudge * vectors)
        )
        return (ahead - behind) / (2 * TUNING.nudge)

    def input_weights(self, step: Floats, weights: Floats) -> Floats:
        """Return the derivative of a weighted sum of the outputs in each input, unlinked."""
        formulation, size = self.formulation, len(self.scale)
        raw = self.links.unlinked(self.inputs(step, self.coefficients.value)[0, 0])
        outer = replace(formulation.outer, params=formulation.params_at(self.point.theta + step))
        each = np.broadcast_to(np.eye(len(raw))[:, None], (len(raw), 1 + size, len(raw)))
        slopes = np.where(formulation.output_of > 0, self.links.linked(raw)[1], 1.0)
        return slopes * (outer.linear(raw, each)[:, 0] @ weights)
