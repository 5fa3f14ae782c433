"""Trying the user's functions before any sampling, to turn their faults into clear errors."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from malliax._compiler import Compiled
from malliax._types import Array, Params
from malliax.calculus.setup import Setup
from malliax.events import select
from malliax.model import Model, process_at
from malliax.processes.draw import Draw
from malliax.realise import realise

_GRID_POINTS = 4097


@contextlib.contextmanager
def tracing(name: str, params: Params) -> Iterator[None]:
    """Explain the ways in which a function `name` commonly fails under JAX."""
    try:
        yield
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"{name} passes a JAX value to NumPy, which autodiff cannot follow. Write it with "
            "jax.numpy instead of numpy, and wrap lookup tables in jnp.asarray."
        ) from error
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"{name} uses a Python if, while, and, or, min or max on a traced value. Use "
            "jnp.where, jnp.minimum or jax.lax.cond instead."
        ) from error
    except jax.errors.NonConcreteBooleanIndexError as error:
        raise TypeError(
            f"{name} indexes with a boolean mask, so its shapes depend on the path. Use "
            "events.sum(x) or jnp.where(events.mask, x, ...) instead."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise TypeError(
            f"{name} needs a traced value as a Python number, as float(), math.exp() or range() "
            "do. Use jax.numpy functions and jax.lax.scan instead."
        ) from error
    except KeyError as error:
        if not isinstance(error.args[0], str) or error.args[0] in params:
            raise
        raise ValueError(
            f"{name} looks up {error.args[0]!r}, which is not in params: add it to {list(params)}."
        ) from error


def as_real_array(name: str, value: Any) -> Array:
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must return a number or one array; got {value!r}.") from error
    if jnp.iscomplexobj(array) or array.size == 0:
        raise TypeError(
            f"{name} must return one or more real numbers; got {array.dtype} of shape "
            f"{array.shape}. Stack the real and imaginary parts of a complex value."
        )
    return array


def intensity_grid(model: Model, params: Params) -> tuple[Array, Array]:
    process = process_at(model, params)
    times = process.horizon * np.linspace(0.0, 1.0, _GRID_POINTS)
    return times, process.mean_intensity(times)


def check_intensity(model: Model, params: Params) -> float:
    """Refuse an intensity that leaves its bounds. Returns the expected number of events."""
    process = process_at(model, params)
    if process.is_homogeneous:
        return float(process.bound * process.horizon)
    (times, values), bound = map(np.asarray, intensity_grid(model, params)), float(process.bound)
    for wrong, remedy in (
        (~(np.isfinite(values) & (values >= 0)), "It must be finite and not negative"),
        (values > bound * (1 + 1e-12), f"That exceeds bound={bound:g}: pass a larger bound"),
    ):
        if wrong.any():
            at = np.argmax(wrong)
            raise ValueError(f"intensity is {values[at]:g} at t = {times[at]:g}. {remedy}.")
    return float(values.mean() * times[-1])


@Compiled
def _values_under_two_paddings(setup: Setup, counts: Array, uniforms: Array) -> Array:
    def one(count: Array, fractions: Array, seed: Array) -> Array:
        slots = jnp.arange(len(fractions))
        fractions = jnp.where(slots < count, fractions / fractions[count], 1.0)
        wide = realise(setup.model, setup.params, Draw(count, seed, fractions, None, len(slots)))[0]
        narrow = replace(wide, times=wide.times[:-8], marks=wide.marks[:-8], mask=wide.mask[:-8])
        last = jnp.where(wide.mask, wide.times, 0.0).max()
        altered = replace(
            wide,
            times=jnp.where(wide.mask, wide.times, last + (wide.horizon - last) * 0.7),
            marks=select(wide.mask, wide.marks, wide.marks[::-1]),
        )
        return jnp.stack([setup.evaluate(setup.params, events) for events in (narrow, altered)])

    return jax.vmap(one)(
        counts, uniforms, jax.random.bits(jax.random.key(0), (len(counts), 2), "uint32")
    )


def check_padding(setup: Setup, mean: float, width: int) -> None:
    """Refuse a functional whose value changes with the amount or the contents of the padding."""
    paths = int(np.clip(2**20 // width, 2, 64))
    generator = np.random.default_rng(0)
    counts = np.minimum(generator.poisson(mean, paths), width - 2).astype(np.int32)
    counts[0] = special.pdtrik(1e-7, mean) if mean > 20 else 0
    uniforms = generator.exponential(size=(paths, width + 8)).cumsum(axis=1)
    values = np.asarray(_values_under_two_paddings(setup, counts, uniforms))
    size = np.abs(np.where(np.isfinite(values), values, 0.0)).max(axis=(0, 1))
    if not np.isclose(values[:, 0], values[:, 1], 1e-9, 1e-9 * size, equal_nan=True).all():
        raise ValueError(
            "functional depends on the padding: its value changed when only the unused slots of "
            "events did. Use events.sum(x), or mask them with jnp.where(events.mask, x, ...), "
            "and mind the path without events."
        )
